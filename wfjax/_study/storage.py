"""The file that holds a study or a checkpoint, as docs/file-format.md specifies it."""

import dataclasses
import json
import math
import os
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from wfjax._core.status import Status
from wfjax._study.atomic import replacing
from wfjax._study.record import Plan, Record, Setting, Shapes, size_of
from wfjax._study.tally import COUNTS, Tally

FORMAT = "wfjax-study"
VERSION = 2

_HEADER = "wfjax-study.json"
_FIRST_NAME_OFFSET = 30  # Where a ZIP archive holds the name of its first member.
_SUMS_OF_VERSION_1 = "mean_error", "sum_squares", "covered"
_FURTHER_WORDS = "sampled_from", "estimators"


class UnreadableFileError(ValueError):
    """The file is not a study, is damaged, or is too new."""


def as_path(path: str | os.PathLike[str], argument: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`{argument}` must be the path of a file, not {path!r}.")
    return Path(path).expanduser()


def write(path: Path, record: Record) -> None:
    """Write a record atomically."""
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A bare ZipInfo has a fixed date, so that equal studies give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(_header(record), indent=1))
        arrays = {"second_order_bias": record.second_order_bias, **record.arrays()}
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array.astype(_dtype(name), copy=False), allow_pickle=False)


def read(path: Path) -> Record:
    """Read and check a record, finished or not."""
    if path.exists() and not path.is_file():
        raise UnreadableFileError(f"{path} is not a wfjax study: it is not a regular file.")
    with open(path, "rb") as file:
        try:
            return _read_archive(path, file)
        except (UnreadableFileError, MemoryError):
            raise
        except Exception as error:  # zipfile, json and NumPy each fail in many ways on bad bytes.
            if not _begins_as_study(file):
                raise UnreadableFileError(f"{path} is not a wfjax study.") from error
            raise UnreadableFileError(
                f"{path} is damaged ({type(error).__name__}: {error}). "
                "Restore it from a copy, or run the study again."
            ) from error


def _begins_as_study(file: BinaryIO) -> bool:
    file.seek(_FIRST_NAME_OFFSET)
    return file.read(len(_HEADER)) == _HEADER.encode()


def _read_archive(path: Path, file: BinaryIO) -> Record:
    with zipfile.ZipFile(file) as archive:
        header = json.loads(archive.read(_HEADER))
        _expect(header["format"] == FORMAT, "the format's name is wrong")
        version = _integer(header["version"], least=1)
        if version > VERSION:
            raise UnreadableFileError(
                f"{path} has format version {version}, which is newer than this wfjax can read "
                f"(version {VERSION}). Upgrade wfjax."
            )
        plan, done = _plan(header), _integer(header["done"], least=0)
        _expect(done <= plan.total, "more replicates are done than were planned")

        scenarios, methods, q = shape = len(plan.settings), len(plan.methods), len(plan.labels)
        analytic_bias = _array(archive, "analytic_bias", shape)
        second_order = _array(archive, "second_order_bias", shape) if version > 1 else None
        status_counts = _status_counts(archive, header["statuses"], (scenarios, methods))
        shapes = Tally.shapes(methods, q, plan.controls)
        names = Tally._fields[1:] if version > 1 else _SUMS_OF_VERSION_1
        sums = {name: _array(archive, name, (scenarios, *shapes[name])) for name in names}
        estimates = None
        if plan.keep_estimates:
            estimates = _array(archive, "estimates", (done, methods, q))

    drawn = np.clip(done - plan.replicates * np.arange(scenarios), 0, plan.replicates)
    _expect(np.all(status_counts.sum(axis=-1) == drawn[:, None]), "the counts do not add up")
    record = Record(
        plan, done, analytic_bias, Tally(status_counts, **sums), estimates, second_order
    )
    if version == 1:
        record.fill_in_version_1()
    return record


def _header(record: Record) -> dict[str, Any]:
    plan = record.plan

    def spelled(shapes: Shapes) -> list[dict[str, Any]]:
        return [{"name": name, "shape": shape} for name, shape in shapes.items()]

    source = None
    if plan.source_shapes is not None:
        source = {"parameters": spelled(plan.source_shapes), "labels": plan.source_labels}
    return {
        "format": FORMAT,
        "version": VERSION,
        **plan.description,
        "parameters": spelled(plan.parameters),
        "derived": spelled({name: plan.shapes[name] for name in plan.derived}),
        "labels": plan.labels,
        "source": source,
        "methods": plan.methods,
        "own_methods": plan.own_methods,
        "statuses": [status.name for status in Status],
        "replicates": plan.replicates,
        "seed": plan.seed,
        "keep_estimates": plan.keep_estimates,
        "scenario_axis": plan.scenario_axis,
        "scenarios": [dataclasses.asdict(setting) for setting in plan.settings],
        "done": record.done,
    }


def _plan(header: dict[str, Any]) -> Plan:
    """The keys that version 1 lacks have defaults."""
    derived, source = _shapes(header.get("derived", [])), header.get("source")
    words = ["model", "prior", *(key for key in _FURTHER_WORDS if key in header)]
    plan = Plan(
        description={key: str(header[key]) for key in words},
        shapes=_shapes(header["parameters"]) | derived,
        labels=tuple(map(str, header["labels"])),
        settings=tuple(map(_setting, header["scenarios"])),
        scenario_axis=bool(header["scenario_axis"]),
        methods=tuple(map(str, header["methods"])),
        replicates=_integer(header["replicates"], least=1),
        seed=_integer(header["seed"], least=0),
        keep_estimates=bool(header["keep_estimates"]),
        derived=tuple(derived),
        own_methods=tuple(map(str, header.get("own_methods", []))),
        source_shapes=None if source is None else _shapes(source["parameters"]),
        source_labels=() if source is None else tuple(map(str, source["labels"])),
    )
    q, given = size_of(plan.shapes), size_of(plan.source_shapes or {})
    _expect(len(plan.labels) == q, "the labels do not match the parameters")
    _expect(plan.truth.shape[1:] == (q,), "the true values do not match the parameters")
    counts = {len(plan.source_labels), *(len(setting.source) for setting in plan.settings)}
    _expect(counts == {given}, "the values of `sampled_from` do not match its parameters")
    _expect(plan.scenario_axis or len(plan.settings) == 1, "the scenario axis is missing")
    return plan


def _shapes(listed: list[dict[str, Any]]) -> Shapes:
    return {
        str(each["name"]): tuple(_integer(n, least=0) for n in each["shape"]) for each in listed
    }


def _setting(scenario: dict[str, Any]) -> Setting:
    keys = {str(part): str(key) for part, key in scenario["fingerprint"].items()}
    _expect({"model", "prior", "design"} <= set(keys), "a fingerprint is missing")
    truth, source = (tuple(map(float, v)) for v in (scenario["truth"], scenario.get("source", [])))
    return Setting(_integer(scenario["n"], least=1), truth, keys, source)


def _dtype(name: str) -> np.dtype:
    return np.dtype("<i8" if name in COUNTS else "<f8")


def _array(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...]) -> np.ndarray:
    dtype = _dtype(name)
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as member:
        # Check before reading, so that a damaged shape cannot ask for all the memory.
        _expect(np.lib.format.read_magic(member) == (1, 0), f"{name} is not in NPY format 1.0")
        layout = np.lib.format.read_array_header_1_0(member)
        _expect(layout == (shape, False, dtype), f"{name} has the wrong shape or type")
        size = member.tell() + math.prod(shape) * dtype.itemsize
        _expect(info.file_size == size, f"{name} has the wrong length")
    # Reading a member to its end checks its CRC.
    with archive.open(info) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


def _status_counts(
    archive: zipfile.ZipFile, names: list[str], leading: tuple[int, int]
) -> np.ndarray:
    """Match counts to statuses by name, since a later release may know more of them."""
    stored = _array(archive, "status_counts", (*leading, len(names)))
    counts = np.zeros((*leading, len(Status)), np.int64)
    counts[..., [Status[name] for name in names]] = stored
    return counts


def _integer(value: object, least: int) -> int:
    if not isinstance(value, int) or value < least:
        raise ValueError(f"found {value!r} in place of an integer of at least {least}")
    return value


def _expect(condition: bool | np.bool_, fault: str) -> None:
    if not condition:
        raise ValueError(fault)
