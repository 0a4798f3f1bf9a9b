"""Starting values, computed in NumPy for NumPy data and in JAX otherwise."""

from wfjax._core.arrays import Array, ArrayLike, namespace


def positive_or(value: Array, fallback: ArrayLike) -> Array:
    """A scale estimate, or `fallback` where tied data make it nil."""
    return namespace(value, fallback).where(value > 0, value, fallback)


def spread(x: Array) -> Array:
    return positive_or(x.std(), 1.0)


def quantiles(x: Array, *levels: float) -> Array:
    xp = namespace(x)
    return xp.quantile(x, xp.asarray(levels))


def least_squares(X: Array, target: Array) -> Array:
    """Coefficients from the normal equations, which are cheap and accurate enough for a start."""
    xp = namespace(X, target)
    gram = X.T @ X
    norms = xp.sqrt(positive_or(xp.diagonal(gram), 1.0))
    # The ridge keeps a collinear design solvable; scaling makes it free of the columns' units.
    scaled = gram / xp.outer(norms, norms) + 1e-10 * xp.eye(len(norms))
    return xp.linalg.solve(scaled, (target @ X) / norms) / norms


def log_mean_exp(x: Array) -> Array:
    xp, top = namespace(x), x.max()
    return top + xp.log(xp.exp(x - top).mean())
