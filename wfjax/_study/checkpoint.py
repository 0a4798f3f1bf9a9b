"""Resuming a study from its file, and keeping that file up to date."""

import reprlib
import time
from pathlib import Path

from wfjax._graph.keys import same_keys
from wfjax._study import storage
from wfjax._study.atomic import remove_drafts
from wfjax._study.record import Plan, Record

MIN_SECONDS_BETWEEN_WRITES = 3.0
# Kept estimates make each write longer than the last. Waiting in proportion keeps time linear.
WORK_PER_WRITE = 20.0

_LATER_PARTS = {
    "estimators": "the estimators or priors that the labels of `methods` stand for",
    "derived": "`derived`",
    "sampled_from": "`sampled_from`",
}
_START_AFRESH = "To start afresh, give another `checkpoint` path."


class Checkpoint:
    """The file behind a record that is being filled."""

    def __init__(self, path: Path, record: Record) -> None:
        """Bring `record` up to the state in the file, if there is one."""
        self._path = path.absolute()
        self._record = record
        if path.exists():
            record.restore(_read_matching(path, record.plan))
        self._written = record.done
        self._next_write = 0.0
        if not record.finished:
            remove_drafts(path)
            self._write()  # A path that cannot be written fails now, before any work is lost.

    def update(self) -> None:
        """Write the record if it has grown, and has finished or waited long enough."""
        due = self._record.finished or time.monotonic() >= self._next_write
        if due and self._record.done > self._written:
            self._write()

    def _write(self) -> None:
        start = time.monotonic()
        storage.write(self._path, self._record)
        end = time.monotonic()
        self._written = self._record.done
        self._next_write = end + max(MIN_SECONDS_BETWEEN_WRITES, WORK_PER_WRITE * (end - start))


def _read_matching(path: Path, plan: Plan) -> Record:
    try:
        earlier = storage.read(path)
    except storage.UnreadableFileError as error:
        raise ValueError(f"{error} The file was left as it is. {_START_AFRESH}") from error
    if differences := _differences(earlier.plan, plan):
        raise ValueError(
            f"The checkpoint {path} belongs to another study. It differs in "
            f"{'; '.join(differences)}. The file was left as it is. To resume it, call `simulate` "
            f"with the arguments that made it. {_START_AFRESH}"
        )
    return earlier


def _differences(stored: Plan, asked: Plan) -> list[str]:
    differences = [
        f"{argument} ({_contrast(there, here)})"
        for (argument, there), here in zip(
            _arguments(stored).items(), _arguments(asked).values(), strict=True
        )
        if there != here
    ]
    for part in ("model", "prior"):
        if not same_keys(_digests(stored, part), _digests(asked, part)):
            there, here = stored.description[part], asked.description[part]
            detail = f"{here} has changed" if there == here else f"{there} there, {here} here"
            differences.append(f"the {part} ({detail})")
    # A design may take in the sample size, whose change is named already.
    if _sizes(stored) == _sizes(asked) and _digests(stored, "design") != _digests(asked, "design"):
        differences.append("the design (covariates or censor_at, entry or scheme)")
    for part, words in _LATER_PARTS.items():
        if _digests(stored, part) != _digests(asked, part):
            differences.append(words)
    if not differences and not _same_scenarios(stored, asked):
        differences.append("the scenarios (their number or order)")
    return differences


def _same_scenarios(stored: Plan, asked: Plan) -> bool:
    return _truths(stored) == _truths(asked) and all(
        there.n == here.n
        and all(same_keys({there.key(p)}, {key}) for p, key in here.fingerprint.items())
        for there, here in zip(stored.settings, asked.settings, strict=True)
    )


def _arguments(plan: Plan) -> dict[str, object]:
    truths = dict.fromkeys(_truths(plan))
    return {
        "params": [dict(zip(plan.given, truth, strict=True)) for truth in truths],
        "n": _sizes(plan),
        "methods": plan.methods,
        "replicates": plan.replicates,
        "seed": plan.seed,
        "keep_estimates": plan.keep_estimates,
    }


def _truths(plan: Plan) -> list[tuple[float, ...]]:
    return list(zip(*(values.tolist() for values in plan.given.values()), strict=True))


def _sizes(plan: Plan) -> list[int]:
    return list(dict.fromkeys(setting.n for setting in plan.settings))


def _digests(plan: Plan, part: str) -> set[str]:
    return {setting.key(part) for setting in plan.settings}


def _contrast(there: object, here: object) -> str:
    if isinstance(there, list) and isinstance(here, list) and len(there) == len(here):
        # In a long grid, show the first entry that differs.
        there, here = next(pair for pair in zip(there, here, strict=True) if pair[0] != pair[1])
    return f"{reprlib.repr(there)} there, {reprlib.repr(here)} here"
