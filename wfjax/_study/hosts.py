"""Keeping the processes of `jax.distributed` in step. With one process, nothing is sent.

Arrays travel as raw bytes, so that they arrive bit for bit, NaN and negative zero included.
"""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.experimental import multihost_utils

_MESSAGE_BYTES = 2048
_SLAB_BYTES = 1 << 24


def is_leader() -> bool:
    """Whether this is the process that shows progress and holds the checkpoint."""
    return jax.process_index() == 0


def gather(arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Every process's arrays, in order of process. Shapes and types must agree among them."""
    if jax.process_count() == 1:
        return [list(arrays)]
    packed = np.frombuffer(b"".join(array.tobytes() for array in arrays), np.uint8)
    cuts = np.cumsum([array.nbytes for array in arrays])[:-1]
    return [
        [
            np.frombuffer(part.tobytes(), like.dtype).reshape(like.shape)
            for part, like in zip(np.split(row, cuts), arrays, strict=True)
        ]
        for row in multihost_utils.process_allgather(packed)
    ]


def copy_from_leader(array: np.ndarray) -> None:
    """Overwrite a contiguous array with the leader's, in slabs that spare the devices' memory."""
    if jax.process_count() == 1:
        return
    raw = array.reshape(-1).view(np.uint8)
    for start in range(0, raw.size, _SLAB_BYTES):
        slab = raw[start : start + _SLAB_BYTES]
        slab[...] = multihost_utils.broadcast_one_to_all(slab)


def all_agree(text: str) -> bool:
    """Whether every process holds the same text."""
    digest = np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)
    return all(np.array_equal(theirs, digest) for (theirs,) in gather([digest]))


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Raise on every process if the block raises on any, so that none is left waiting."""
    try:
        yield
    except Exception as error:
        _exchange(f"{type(error).__name__}: {error}")
        raise
    for process, message in enumerate(_exchange("")):
        if message:
            raise RuntimeError(f"The study failed on process {process} with {message}")


def _exchange(message: str) -> list[str]:
    encoded = message.encode(errors="replace")[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0")
    return [
        theirs.tobytes().rstrip(b"\0").decode(errors="ignore")
        for (theirs,) in gather([np.frombuffer(encoded, np.uint8)])
    ]
