"""What compiles, how often, and for which platforms."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wfjax as wf
from wfjax._pipeline import blocks, estimate
from wfjax._pipeline.draws import Draws
from wfjax._study import run, tally

N, REPLICATES = 20, 5000
PRIOR = wf.priors.half_cauchy()


def new_weibull():
    return lambda x, k, lam: jnp.log(k / lam) + (k - 1) * jnp.log(x / lam) - (x / lam) ** k


def weibull_study(shapes, **changes):
    arguments = {"n": N, "replicates": REPLICATES, "prior": PRIOR} | changes
    return wf.simulate(new_weibull(), [{"k": k, "lam": 1.0} for k in shapes], **arguments)


def logistic_study():
    model = wf.Model(
        wf.families.logistic_regression.logpdf,
        support="binary",
        sampler=lambda key, beta, X: 1.0 * jax.random.bernoulli(key, jax.nn.sigmoid(X @ beta)),
    )
    X = np.column_stack([np.ones(N), np.linspace(-1, 1, N)])
    truth = {"beta": np.array([0.2, 0.5])}
    methods = "firth", "corrected"
    return wf.simulate(model, truth, covariates={"X": X}, replicates=REPLICATES, methods=methods)


@contextlib.contextmanager
def compilations():
    """Yield a list that gains the name of each function that XLA compiles."""
    names = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def kernel_calls(study):
    """Run a study, and return the first call of each of its kernels, and that of the tally."""
    calls, sums = {}, []
    compiled, add_up = blocks._compiled, tally.tally_chunk

    def record_kernel(kernel, static, *rest):
        def call(*arguments):
            calls.setdefault((kernel, static), arguments)
            return compiled(kernel, static, *rest)(*arguments)

        return call

    def record_sums(*arguments):
        sums.append(arguments)
        return add_up(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "_compiled", record_kernel)
        patch.setattr(run, "tally_chunk", record_sums)
        study()
    return calls, sums[0]


@pytest.fixture(scope="module")
def weibull_calls():
    return kernel_calls(lambda: weibull_study([2.0]))


@pytest.fixture(scope="module")
def logistic_calls():
    return kernel_calls(logistic_study)


@pytest.fixture(scope="module")
def runaway_calls():
    def study():  # One sample in seven is all zeros.
        with pytest.warns(Warning, match="Some replicates failed"):
            wf.simulate(wf.families.poisson, {"rate": 0.1}, n=N, replicates=16_000, methods="ml")

    return kernel_calls(study)


def test_a_compilation_is_noticed():
    with compilations() as names:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(names) == 1


@pytest.mark.parametrize("method", ["ml", "wf", "firth"])
def test_new_lambdas_and_many_lengths_compile_nothing(method):
    random = np.random.default_rng(0)
    wf.fit(new_weibull(), random.weibull(2.0, 10), method=method, prior=PRIOR)
    with compilations() as names:
        for n in (5, 11, 12, 33, 100, 1000):
            prior = wf.priors.half_cauchy(n / 10)
            assert wf.fit(new_weibull(), random.weibull(2.0, n), method=method, prior=prior).n == n
    assert names == []


def test_closing_over_new_values_compiles_nothing_and_uses_them():
    data = np.random.default_rng(1).weibull(2.0, 15)

    def scale_given(k):
        return wf.fit(lambda x, lam: new_weibull()(x, k, lam), data, method="ml").params["lam"]

    scale_given(1.5)
    with compilations() as names:
        for k in (0.7, 2.5, 4.0):
            assert scale_given(k) == pytest.approx(np.mean(data**k) ** (1 / k), rel=1e-7)
    assert names == []


def test_small_batches_and_theory_compile_nothing():
    def work(n):
        wf.fit_batch(new_weibull(), np.random.default_rng(n).weibull(2.0, (n, n)), prior=PRIOR)
        wf.bias(new_weibull(), {"k": n / 10, "lam": 1.0}, n, method="wf", prior=PRIOR)

    work(8)
    with compilations() as names:
        for n in (9, 17, 40):
            work(n)
    assert names == []


def test_large_batches_of_any_count_share_their_kernels():
    data = np.random.default_rng(2).weibull(2.0, (9000, N))
    wf.fit_batch(new_weibull(), data[:REPLICATES], prior=PRIOR)
    with compilations() as names:
        for count in (4096, 6001, 9000):
            fits = wf.fit_batch(new_weibull(), data[-count:], prior=wf.priors.half_cauchy())
            assert fits.converged.all()
    assert names == []


@pytest.mark.usefixtures("weibull_calls")
def test_a_grid_compiles_no_more_than_its_first_point():
    with compilations() as names:
        weibull_study([0.1, 0.5, 3.0, 10.0], seed=1)
    assert names == []


@pytest.mark.usefixtures("weibull_calls")
def test_other_sample_sizes_compile_nothing_and_give_what_a_batch_gives():
    sizes = [13, 57]
    with compilations() as names, pytest.MonkeyPatch.context() as patch:
        samples, draw = [], Draws.samples
        patch.setattr(Draws, "samples", lambda *task: samples.append(draw(*task)) or samples[-1])
        study = weibull_study([2.0], n=sizes, keep_estimates=True)
    assert names == []
    for data, found in zip(samples, study.estimates["wf"]["k"], strict=True):
        alone = wf.fit_batch(new_weibull(), data[:20], prior=PRIOR)
        np.testing.assert_allclose(found[:20], alone.params["k"], rtol=1e-6)


@pytest.mark.usefixtures("weibull_calls")
def test_methods_that_solve_the_same_equations_solve_them_once(monkeypatch):
    solved, solve = [], estimate.solve_all
    monkeypatch.setattr(estimate, "solve_all", lambda *task: solved.append(task) or solve(*task))
    weibull_study([2.0], methods=["ml", "corrected"])
    assert len(solved) == 1


def test_a_second_process_finds_the_kernels_in_the_persistent_cache(tmp_path):
    program = """
import jax, wfjax as wf
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
study = wf.simulate(wf.families.exponential, {"rate": 2.0}, 5, replicates=4096, methods="ml")
print(events.count("cache_misses"), events.count("cache_hits"), study.bias["ml"]["rate"].sum())
"""
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_ENABLE_COMPILATION_CACHE": "true",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "PYTHONPATH": str(Path(wf.__file__).parents[1]),
    }
    first, second = (
        subprocess.check_output([sys.executable, "-c", program], env=environment).split()
        for _ in range(2)
    )
    assert int(first[0]) >= 3
    assert int(second[0]) == 0 and int(second[1]) >= int(first[0])
    assert second[2] == first[2]


def assert_lowers_for_cuda(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("study", "name"),
    [
        ("weibull_calls", "invert_block"),
        ("weibull_calls", "plain_block"),
        ("weibull_calls", "table_block"),
        ("logistic_calls", "sample_block"),
        ("logistic_calls", "plain_block"),
        ("logistic_calls", "expect_block"),
        ("logistic_calls", "loglik_block"),
        ("runaway_calls", "solve_block"),
        ("runaway_calls", "candidates_block"),
    ],
)
def test_kernels_lower_for_cuda(request, study, name):
    calls, _ = request.getfixturevalue(study)
    chosen = [(*key, *arguments) for key, arguments in calls.items() if key[0].__name__ == name]
    assert chosen
    count, block = blocks.block_shape("gpu", N)
    assert block > blocks.block_shape("cpu", N)[1]
    for kernel, static, (own, _), *shared in chosen:
        own = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct((count * block, *a.shape[1:]), a.dtype), own
        )
        wanted = np.ones(count, bool)
        assert_lowers_for_cuda(blocks.over_blocks(kernel, static, block), (own, wanted), *shared)


def test_the_tally_lowers_for_cuda(weibull_calls):
    assert_lowers_for_cuda(tally._sums, *weibull_calls[1])
