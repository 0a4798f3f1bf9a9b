"""Confidence intervals."""

from wfjax._arrays import Array, diagonal, namespace
from wfjax._model.domain import Domain


def wald(domain: Domain, theta: Array, covariance: Array, z: Array) -> tuple[Array, Array]:
    """Ends (d, lanes) of intervals that are symmetric in the free coordinates, and so valid."""
    free = domain.to_free(theta)
    reach = z * namespace(covariance).sqrt(diagonal(covariance)) / domain.chart(free)[1]
    return domain.from_free(free - reach), domain.from_free(free + reach)
