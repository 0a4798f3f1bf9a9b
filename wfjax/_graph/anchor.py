"""Evaluate a density at x = anchor + offset without rounding the sum.

Next to an end of the support, 1 - x or x - loc has no digits left, though a pole there may hold
much of the mass. So every affine function of x is computed as its value at the anchor plus a
multiple of the offset, and its logarithm from the offset's logarithm, which cannot underflow.
"""

from wfjax._graph.algebra import ONE, ZERO, add, apply, div, log, mul, rebuild, sub
from wfjax._graph.node import Node, dependents, ordered, variable

ANCHOR, OFFSET, LOG_OFFSET = (variable(name) for name in ("#anchor", "#offset", "#log offset"))
Affine = tuple[Node, Node]  # The value at the anchor, and the slope.


def anchored(root: Node, x: Node, *, fixed_ends: bool) -> Node:
    """`root` as a function of the anchor, the offset and log |offset| in place of `x`."""
    affine: dict[Node, Affine] = {x: (ANCHOR, ONE)}
    new = {x: add(ANCHOR, OFFSET)}
    varying = {x}
    for node in ordered([root]):
        if not any(arg in varying for arg in node.args):
            new.setdefault(node, node)
            continue
        varying.add(node)
        if node.op in ("log", "log1p") and _chooses_among_lines(node.args[0], affine, varying):
            # As in `xlog1py`, which guards its argument.
            condition, *branches = node.args[0].args
            logs = [
                _logarithm(node.op, affine[each], fixed_ends)
                if each in affine
                else apply(node.op, each)
                for each in branches
            ]
            new[node] = apply("select", new[condition], *logs)
            continue
        if any(arg in varying and arg not in affine for arg in node.args):
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
            continue
        parts = [affine.get(arg, (arg, ZERO)) for arg in node.args]
        if (line := _affine(node.op, parts)) is not None:
            affine[node], new[node] = line, _value(line)
        elif node.op in ("log", "log1p"):
            new[node] = _logarithm(node.op, parts[0], fixed_ends)
        elif node.op in ("lt", "le", "eq"):
            (a, p), (b, q) = parts
            gap = apply("snap_add", a, mul(-1.0, b)), sub(p, q)
            new[node] = apply(node.op, _value(gap), 0.0)
        else:
            new[node] = rebuild(node, tuple(new[arg] for arg in node.args))
    return new[root]


def _chooses_among_lines(node: Node, affine: dict[Node, Affine], varying: set[Node]) -> bool:
    return node.op == "select" and all(arg in affine or arg not in varying for arg in node.args[1:])


def landmarks(root: Node, x: Node) -> list[Node]:
    """Where each affine function of x that `root` uses is nil: at its peaks, kinks and jumps."""
    affine: dict[Node, Affine] = {x: (ZERO, ONE)}
    varying, lines = dependents([root], [x]), []
    for node in ordered([root]):
        if node is x or node not in varying:
            continue
        parts = [affine.get(arg, (arg, ZERO)) for arg in node.args]
        plain = all(arg in affine or arg not in varying for arg in node.args)
        if plain and (line := _affine(node.op, parts)) is not None:
            affine[node] = line
        elif plain and node.op in ("lt", "le", "max", "min"):
            lines.append((sub(parts[0][0], parts[1][0]), sub(parts[0][1], parts[1][1])))
        elif node.op != "add":
            lines += [affine[arg] for arg in node.args if arg in affine]
    roots = (div(mul(-1.0, base), slope) for base, slope in lines if not base.shape + slope.shape)
    return list(dict.fromkeys(roots))


def _value(line: Affine) -> Node:
    return add(line[0], mul(line[1], OFFSET))


def _affine(op: str, parts: list[Affine]) -> Affine | None:
    if op not in ("add", "mul", "div"):
        return None
    (a, p), (b, q) = parts
    if op == "add":
        return apply("snap_add", a, b), add(p, q)
    if op == "mul" and ZERO in (p, q):
        return mul(a, b), add(mul(p, b), mul(a, q))
    return (div(a, b), div(p, b)) if op == "div" and q is ZERO else None


def _logarithm(op: str, line: Affine, fixed_ends: bool) -> Node:
    base, slope = line
    base, less_one = (base, sub(base, 1.0)) if op == "log" else (apply("snap_add", 1.0, base), base)
    value = apply("log_near", base, less_one, mul(slope, OFFSET))
    if not fixed_ends:  # The short cut below would drop the derivative of a moving end.
        return value
    inward = apply("lt", 0.0, mul(slope, apply("sign", OFFSET)))
    at_end = apply("and", apply("eq", base, 0.0), inward)
    return apply("select", at_end, add(log(apply("abs", slope)), LOG_OFFSET), value)
