"""Blocks suit a device's memory, and every kind of model lowers for a GPU."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wfjax as wf
from benchmarks.regression import logistic, problem
from benchmarks.workloads import WORKLOADS
from wfjax._pipeline import backend_compiled, block_solver, blocks, kernels, schedule


class Reached(BaseException):
    """Stops a fit at its first kernel, so that nothing is compiled."""


def first_kernels(monkeypatch, fit):
    """The solver's kernel and that of the standard errors, with what an accelerator would get."""

    def stop(kernel, static, tree, shared, replicates, elements, *_, **__):
        raise Reached(kernel, static, tree, shared, elements)

    for module in (block_solver, backend_compiled):
        monkeypatch.setattr(module, "run_blocks", stop)
    monkeypatch.setattr(schedule, "MIN_REPLICATES", 128)
    with pytest.raises(Reached) as caught:
        fit()
    kernel, criterion, (observed, start), shared, elements = caught.value.args
    assert kernel is kernels.plain_block
    _, block = blocks.block_shape("gpu", elements)

    def for_a_block(kernel, tree, shared):
        def shape(array):
            return jax.ShapeDtypeStruct((block, *array.shape[:-1]), array.dtype)

        own = jax.tree.map(lambda a: None if a.shape[-1] == 1 else shape(a), tree)
        common = jax.tree.map(lambda a: a if a.shape[-1] == 1 else None, tree)
        function = jax.jit(blocks.over_blocks(kernel, criterion, block))
        return function, ((own, np.ones(1, bool)), common, shared)

    return [
        for_a_block(kernel, (observed, start), shared),
        for_a_block(kernels.expect_block, (observed.plan, start), None),
    ]


@pytest.mark.parametrize("name", WORKLOADS)
def test_the_kernels_of_each_workload_lower_for_cuda(name, monkeypatch):
    work = WORKLOADS[name]
    values, given = work.samples(1024)

    def fit():
        wf.fit_batch(work.logpdf, values, work.truth, method="firth", **given)

    for function, arguments in first_kernels(monkeypatch, fit):
        text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
        assert "callback" not in text


def test_a_wide_regression_fits_in_an_accelerators_memory(monkeypatch):
    X, y = problem(1000, 70, 128)

    def fit():
        wf.fit_batch(logistic, y, {"beta": np.zeros(70)}, covariates={"X": X}, method="firth")

    (function, arguments), _ = first_kernels(monkeypatch, fit)
    assert function.lower(*arguments).compile().memory_analysis().temp_size_in_bytes < 2e9


def run_out_of_memory(monkeypatch, most):
    """Let blocks of more than so many replicates fail. Gives a list that gains each size tried."""
    compiled, sizes = blocks._compiled, []

    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GB")

    def within_memory(kernel, static, block, *rest):
        if kernel is kernels.plain_block:
            sizes.append(block)
        return exhausted if block > most else compiled(kernel, static, block, *rest)

    monkeypatch.setattr(blocks, "_compiled", within_memory)
    monkeypatch.setattr(blocks, "_BLOCKS_THAT_FIT", {})
    return sizes


def test_running_out_of_memory_halves_the_block_for_good(monkeypatch):
    x = np.random.default_rng(0).exponential(size=(5000, 20))
    sizes = run_out_of_memory(monkeypatch, 128)
    for _ in range(2):
        fits = wf.fit_batch(wf.families.exponential, x, method="ml")
        assert_allclose(fits.params["rate"], 1 / x.mean(axis=1), 1e-8)
    assert sizes[:3] == [512, 256, 128]
    assert set(sizes[3:]) == {128}


def test_no_memory_for_one_replicate_is_a_clear_error(monkeypatch):
    run_out_of_memory(monkeypatch, 0)
    with pytest.raises(MemoryError, match=r"even one replicate.*Free some"):
        wf.fit_batch(wf.families.exponential, np.ones((5000, 20)), method="ml")
