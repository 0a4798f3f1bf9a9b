"""Expression nodes. Equal expressions are one object, so identity is structural equality."""

import enum
import hashlib
import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np


class Sign(enum.IntEnum):
    """What is known of a value, if it is not NaN."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    # Positive, but for an observation at the end of its support or a result that underflows.
    ALMOST_POSITIVE = 2
    POSITIVE = 3


class Node:
    """One operation and its arguments.

    `op` is "input", "constant", "call" (any JAX primitive, left as it is) or a name in `OPS`.
    `key` identifies `data`: an input's name, a constant's value, or a call.
    """

    __slots__ = ("__weakref__", "args", "data", "key", "op", "shape", "sign", "traced")
    op: str
    args: tuple["Node", ...]
    data: Any
    key: Hashable
    shape: tuple[int, ...]
    sign: Sign
    traced: bool  # Whether a JAX tracer is among its constants.

    @property
    def number(self) -> float | None:
        """The value of a concrete scalar constant."""
        return self.data if self.op == "constant" and isinstance(self.data, float | bool) else None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


_NODES: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


def make(
    op: str,
    args: tuple[Node, ...] = (),
    *,
    data: Any = None,
    key: Hashable = None,
    shape: tuple[int, ...] | None = None,
    sign: Sign = Sign.UNKNOWN,
) -> Node:
    if shape is None:
        shapes = [arg.shape for arg in args if arg.shape]
        shape = np.broadcast_shapes(*shapes) if shapes else ()
    identity = (op, args, key, shape, sign)
    with _LOCK:
        node = _NODES.get(identity)
        if node is None:
            node = _NODES[identity] = Node()
            node.op, node.args, node.data, node.key = op, args, data, key
            node.shape, node.sign = shape, sign
            node.traced = isinstance(data, jax.core.Tracer) or any(arg.traced for arg in args)
    return node


def variable(name: str, shape: tuple[int, ...] = (), sign: Sign = Sign.UNKNOWN) -> Node:
    return make("input", data=name, key=name, shape=shape, sign=sign)


def constant(value: Any) -> Node:
    if isinstance(value, jax.core.Tracer):
        return make("constant", data=value, key=id(value), shape=np.shape(value))
    if not isinstance(value, float):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
            key = np.asarray(jax.random.key_data(value)).tobytes()
            return make("constant", data=value, key=("key", key), shape=value.shape)
        array = np.array(value)
        if array.ndim or array.dtype not in (np.float64, np.bool_):
            digest = hashlib.sha256(array.tobytes()).digest()
            return make("constant", data=array, key=(array.dtype.str, digest), shape=array.shape)
        value = array.item()
    value = value if isinstance(value, bool) else float(value)
    sign = Sign.POSITIVE if value > 0 else Sign.NONNEGATIVE if value == 0 else Sign.UNKNOWN
    return make("constant", data=value, key=repr(value), shape=(), sign=sign)


def ordered(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """Every node that the roots need, arguments first, not looking below a `stop` node."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if node in done:
            continue
        if expanded or stop(node):
            done[node] = None
        else:
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return list(done)


def dependents(roots: Iterable[Node], sources: Iterable[Node]) -> set[Node]:
    """The nodes under `roots` that change with any of `sources`, and the sources."""
    found = set(sources)
    for node in ordered(roots):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


def frontier(roots: Iterable[Node], inside: Callable[[Node], bool]) -> list[Node]:
    """The first nodes on each path down from the roots of which `inside` holds."""
    return [node for node in ordered(roots, inside) if inside(node)]


def rewrite(
    roots: Iterable[Node],
    replacements: Mapping[Node, Node],
    build: Callable[[Node, tuple[Node, ...]], Node],
) -> list[Node]:
    """The roots, with nodes replaced and every operation above them made again by `build`."""
    roots, new = list(roots), dict(replacements)
    for node in ordered(roots, new.__contains__):
        if node not in new:
            new[node] = build(node, tuple(new[arg] for arg in node.args)) if node.args else node
    return [new[root] for root in roots]


def holds_tracers(roots: Iterable[Node]) -> bool:
    return any(root.traced for root in roots)
