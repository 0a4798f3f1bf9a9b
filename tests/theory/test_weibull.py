"""The paper's Weibull section, from the bare log-density."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import wfjax as wf

PI2, G, ZETA3 = np.pi**2, np.euler_gamma, special.zeta(3)
SHAPES, SCALES = (0.1, 0.3, 1.0, 2.0, 4.5, 10.0), (1e-3, 0.2, 1.0, 50.0, 1e4)
PRIOR, N, TOLERANCE = wf.priors.half_cauchy(), 20, 1e-7
on_the_grid = pytest.mark.parametrize(("k", "lam"), list(itertools.product(SHAPES, SCALES)))

weibull = lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k  # noqa: E731


def pair(values):
    return np.array([values["k"], values["lam"]])


def information(k, lam):
    corner = (6 * (G - 1) ** 2 + PI2) / (6 * k**2)
    return np.array([[corner, (G - 1) / lam], [(G - 1) / lam, k**2 / lam**2]])


def inverse(k, lam):
    corner = ((G - 1) ** 2 + PI2 / 6) * lam**2 / k**2
    return 6 / PI2 * np.array([[k**2, (1 - G) * lam], [(1 - G) * lam, corner]])


def ml_bias(k, lam):
    braces = 72 * (G - 1) * k * ZETA3 + 6 * PI2 * (5 * k + G * (-4 * k + G - 2) + 1)
    braces = braces + PI2**2 * (1 - 2 * k)
    return np.array([18 * k * (PI2 - 2 * ZETA3) / PI2**2, lam * braces / (2 * PI2**2 * k**2)])


def wf_shift(k, lam):
    cubic, ratio = k**3 / (k**2 + 1), (lam**2 - 1) / (lam**2 + 1)
    braces = 12 * (G - 1) * cubic - (6 * (G - 1) ** 2 + PI2) * ratio
    return np.array([6 / PI2 * ((G - 1) * ratio - 2 * cubic), lam / (PI2 * k**2) * braces])


def a_vector(k, lam):
    return np.array([-2 * k / (k**2 + 1), (1 - lam**2) / (lam * (lam**2 + 1))])


def penalty(k, lam):
    return -stats.halfcauchy.logpdf([k, lam]).sum(axis=0) + 0.5 * np.log(PI2 / (6 * lam**2))


def by_hand(x, penalised):
    """Estimates for each row of `x`, by Newton's method in k and log lam."""
    logs, n = np.log(x), x.shape[1]
    k = np.pi / np.sqrt(6) / logs.std(axis=1)
    m = special.logsumexp(k[:, None] * logs, axis=1, b=1 / n) / k
    for _ in range(60):
        u = logs - m[:, None]
        e0, e1, e2 = ((np.exp(k[:, None] * u) * u**j).sum(axis=1) for j in range(3))
        gk, gm = n / k + u.sum(axis=1) - e1, k * (e0 - n)
        kk, km, mm = -n / k**2 - e2, e0 - n + k * e1, -(k**2) * e0
        if penalised:
            gk, gm = gk - 2 * k / (1 + k**2), gm - np.tanh(m)
            kk, mm = kk - 2 * (1 - k**2) / (1 + k**2) ** 2, mm - 1 / np.cosh(m) ** 2
        det = kk * mm - km**2
        dk, dm = (mm * gk - km * gm) / det, (kk * gm - km * gk) / det
        damping = 1 + np.abs(dm)
        k, m = k - dk / damping, m - dm / damping
    assert np.abs([gk * k, gm / k]).max() < 1e-8
    return np.array([k, np.exp(m)])


def sample(k, lam, shape=N):
    return lam * np.random.default_rng(1).weibull(k, shape)


@on_the_grid
def test_information_determinant_and_inverse(k, lam):
    found = wf.fisher_information(weibull, {"k": k, "lam": lam})
    assert_allclose(found, information(k, lam), TOLERANCE)
    assert_allclose(np.linalg.det(found), PI2 / (6 * lam**2), TOLERANCE)
    assert_allclose(np.linalg.inv(found), inverse(k, lam), TOLERANCE)


@on_the_grid
def test_biases_and_shift(k, lam):
    params, ml, shift = {"k": k, "lam": lam}, ml_bias(k, lam), wf_shift(k, lam)
    assert_allclose(N * pair(wf.bias(weibull, params, N)), ml, TOLERANCE)
    assert_allclose(N * pair(wf.shift(weibull, params, N, prior=PRIOR)), shift, TOLERANCE)
    found = wf.bias(weibull, params, N, method="wf", prior=PRIOR)
    assert_allclose(N * pair(found), ml + shift, TOLERANCE)


@on_the_grid
def test_penalty_and_its_gradient(k, lam):
    params, units = {"k": k, "lam": lam}, np.array([k, lam])
    assert_allclose(wf.penalty(weibull, params, prior=PRIOR), penalty(k, lam), 0, TOLERANCE)
    a = information(k, lam) @ pair(wf.shift(weibull, params, 1, prior=PRIOR))
    assert_allclose(units * a, units * a_vector(k, lam), 0, TOLERANCE)


@on_the_grid
def test_cumulants_give_the_cordeiro_klein_bias(k, lam):
    found = wf.cumulants(weibull, {"k": k, "lam": lam})
    assert_allclose(found.kappa2, -information(k, lam), TOLERANCE)
    a, c = found.dkappa2 - found.kappa3 / 2, inverse(k, lam)
    assert_allclose(np.einsum("si,jl,ijl->s", c, c, a), ml_bias(k, lam), TOLERANCE)


@pytest.mark.parametrize("k", SHAPES)
def test_ratio_of_the_shape_biases(k):
    params = {"k": k, "lam": 1.0}
    ml = wf.bias(weibull, params, N)["k"]
    ratio = ml / wf.bias(weibull, params, N, method="wf", prior=PRIOR)["k"]
    paper = 3 * (k**2 + 1) * (PI2 - 2 * ZETA3) / (PI2 * (k**2 + 3) - 6 * (k**2 + 1) * ZETA3)
    assert_allclose(ratio, paper, TOLERANCE)
    assert ratio > 1


@on_the_grid
def test_fit_and_what_it_reports(k, lam):
    x = sample(k, lam)
    fit = wf.fit(weibull, x, prior=PRIOR)
    k, lam = by_hand(x[None], True)[:, 0]
    assert_allclose(pair(fit.params), [k, lam], TOLERANCE)
    assert_allclose(fit.covariance(), inverse(k, lam) / N, 10 * TOLERANCE)
    assert_allclose(N * pair(fit.bias), ml_bias(k, lam) + wf_shift(k, lam), 10 * TOLERANCE)
    loglik = stats.weibull_min.logpdf(x, k, scale=lam).sum()
    length = -loglik + penalty(k, lam) + np.log(N) + np.log(5 / (36 * np.sqrt(3))) + 1
    assert_allclose([fit.loglik, fit.codelength], [loglik, length], 0, TOLERANCE)
    assert_allclose(wf.codelength(weibull, x, fit.params, prior=PRIOR), length, 0, TOLERANCE)


@on_the_grid
def test_wf_is_ml_under_jeffreys_prior(k, lam):
    x = sample(k, lam)
    want = by_hand(x[None], False)[:, 0]
    # Jeffreys' prior is 1 / lam, so the last of these does not let the penalty cancel by name.
    for prior in (None, wf.priors.jeffreys(), lambda k, lam: -jnp.log(lam)):
        assert_allclose(pair(wf.fit(weibull, x, prior=prior).params), want, TOLERANCE)
    assert_allclose(pair(wf.fit(weibull, x, method="ml").params), want, TOLERANCE)


def half_cauchys(k, lam):
    return 2 * np.log(2 / np.pi) - jnp.log1p(k**2) - jnp.log1p(lam**2)


# Each is the map to (k, lam), and the log of its Jacobian.
CHARTS = {
    "logs": (lambda u, v: (jnp.exp(u), jnp.exp(v)), lambda u, v: u + v),
    "gumbel": (lambda u, v: (1 / u, jnp.exp(v)), lambda u, v: v - 2 * jnp.log(u)),
    "hazard": (
        lambda u, v: (u, v ** (-1 / u)),
        lambda u, v: -jnp.log(u) - (1 + 1 / u) * jnp.log(v),
    ),
}


@pytest.mark.parametrize("chart", CHARTS)
@pytest.mark.parametrize(("k", "lam"), [(0.3, 50.0), (2.0, 1.0), (6.0, 0.2)])
def test_wf_is_invariant_under_reparameterisation(chart, k, lam):
    back, jacobian = CHARTS[chart]
    x = sample(k, lam)
    fit = wf.fit(
        lambda x, u, v: weibull(x, *back(u, v)),
        x,
        prior=lambda u, v: half_cauchys(*back(u, v)) + jacobian(u, v),
    )
    assert_allclose(back(**fit.params), by_hand(x[None], True)[:, 0], TOLERANCE)
    assert_allclose(fit.codelength, wf.fit(weibull, x, prior=PRIOR).codelength, 0, TOLERANCE)


@pytest.mark.parametrize("method", ["ml", "wf"])
def test_compiled_batch_of_mixed_shapes_and_scales(method):
    rng = np.random.default_rng(2)
    k, lam = 10 ** rng.uniform(-1, 1, (5000, 1)), 10 ** rng.uniform(-3, 4, (5000, 1))
    x = lam * rng.weibull(k, (5000, N))
    fits = wf.fit_batch(weibull, x, method=method, prior=PRIOR)
    k, lam = by_hand(x, method == "wf")
    assert fits.converged.all()
    assert_allclose(pair(fits.params), [k, lam], 1e-6)
    assert_allclose(fits.covariance(), inverse(k, lam).transpose(2, 0, 1) / N, 1e-6)
    bias, units = ml_bias(k, lam) + (method == "wf") * wf_shift(k, lam), np.array([k, lam / k**2])
    assert_allclose(N * pair(fits.bias) / units, bias / units, 1e-6, 1e-6)
    loglik = stats.weibull_min.logpdf(x, k[:, None], scale=lam[:, None]).sum(axis=1)
    length = -loglik + penalty(k, lam) + np.log(N) + np.log(5 / (36 * np.sqrt(3))) + 1
    assert_allclose([fits.loglik, fits.codelength], [loglik, length], 0, 1e-6)
