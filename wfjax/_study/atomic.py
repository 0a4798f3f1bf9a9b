"""Replacing a file so that a crash leaves either the old one or the new one, whole."""

import contextlib
import errno
import glob
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_TOKEN_BYTES = 8
# Windows refuses to rename over a file that a virus scanner, an indexer or a reader has open.
# These are the seconds to wait before each further try: about five in all.
_RENAME_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0, 2.0)
# How a file system says that it has no such operation, as against that the data were not written.
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a draft beside `path`, which takes its place if the block ends well."""
    target = path.resolve()  # Write through a symbolic link, not over it.
    draft = target.with_name(f".{target.name}.{os.urandom(_TOKEN_BYTES).hex()}.tmp")
    try:
        _check_replaceable(target)
        with open(draft, "xb") as file:
            # There may be no earlier file, and FAT and many network shares have no modes to set.
            with contextlib.suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            _sync_file(file)
        _rename(draft, target)
    except OSError as error:
        # The draft's name would mean nothing to the user.
        reason = error.strerror or error
        raise OSError(error.errno, f"Cannot write the study ({reason})", str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    _sync_directory(target.parent)


def remove_drafts(path: Path) -> None:
    """Delete the drafts of `path` that killed runs left behind."""
    target = path.resolve()
    token = "[0-9a-f]" * (2 * _TOKEN_BYTES)
    for draft in target.parent.glob(f".{glob.escape(target.name)}.{token}.tmp"):
        with contextlib.suppress(OSError):
            draft.unlink()


def _check_replaceable(target: Path) -> None:
    # A rename would go through where an ordinary write would be refused, or would do no harm.
    if not target.exists():
        return
    if not target.is_file():
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "not a regular file")
    if not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "the file is read-only")


def _rename(draft: Path, target: Path) -> None:
    """Put the draft in the target's place, waiting a while if another program holds either."""
    for pause in _RENAME_PAUSES:
        try:
            return os.replace(draft, target)
        except OSError as error:
            if not (isinstance(error, PermissionError) or error.errno == errno.EBUSY):
                raise
        time.sleep(pause)
    os.replace(draft, target)


def _sync_file(file: BinaryIO) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _sync_directory(directory: Path) -> None:
    # This makes the rename survive a power cut. Windows and some file systems cannot do it.
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
