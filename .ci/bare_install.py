"""Check an install without extras: the main job runs, and a missing extra is named."""

from importlib.metadata import version
from importlib.resources import files

import jax.numpy as jnp

import wfjax as wf


def weibull(x, k, lam):
    return jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


assert "site-packages" in wf.__file__
assert files("wfjax").joinpath("py.typed").is_file()

study = wf.simulate(weibull, {"k": 2.0, "lam": 1.0}, n=20, prior=wf.priors.half_cauchy())
assert study.failures == {"ml": 0, "wf": 0}
assert 0 < study.bias["wf"]["k"] < study.bias["ml"]["k"]
fit = wf.fit(weibull, [0.4, 0.9, 1.3, 2.0], solver="lbfgs", bounds={"k": (0.1, 10)})
assert "CONVERGED" in fit.summary()
assert fit.quantile(0.1).estimate < fit.mean().estimate


def with_formula():
    wf.fit(wf.families.poisson_regression, "y ~ 1", covariates={"y": [1, 2]})


for needs_extra, extra in ((study.to_frame, "plot"), (fit.plot, "plot"), (with_formula, "formula")):
    try:
        needs_extra()
    except ImportError as error:
        assert f"[{extra}]" in str(error)
    else:
        raise AssertionError(f"{needs_extra.__name__} ran without the {extra} extra")
print(f"wfjax {version('wfjax')} runs without extras, on JAX {version('jax')}")
