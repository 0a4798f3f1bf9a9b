"""Memory follows the size of the samples, not that of their padding or their tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wfjax as wf
from wfjax._pipeline import blocks, draws, transfer


@pytest.mark.parametrize(("platform", "most"), [("cpu", 2**20), ("gpu", 2**24)])
@pytest.mark.parametrize("n", [1, 20, 1000, 4097, 250_000, 10**7, 10**8])
def test_a_call_holds_one_sample_or_a_bounded_number_of_values(platform, most, n):
    count, replicates = blocks.block_shape(platform, n)
    assert n <= count * replicates * n <= max(most, n)


def test_two_long_samples_are_hardly_padded(monkeypatch):
    compiled, sizes, n = blocks._compiled, [], 250_000

    def watched(*kernel):
        def call(*arguments):
            results = compiled(*kernel)(*arguments)
            sizes.extend(np.size(array) for array in jax.tree.leaves((arguments, results)))
            return results

        return call

    monkeypatch.setattr(blocks, "_compiled", watched)
    options = {"replicates": 2, "methods": "ml", "devices": 1}
    study = wf.simulate(wf.families.exponential, {"rate": 2.0}, n, **options)
    assert sum(sizes) >= 2 * n  # The draws were seen.
    assert max(sizes) <= 4 * n
    assert_allclose(study.estimates["ml"]["rate"], 2.0, rtol=4 / n**0.5)


def test_one_long_sample_leaves_a_device_alone(monkeypatch):
    gather, counts = transfer._gather, []
    monkeypatch.setattr(transfer, "_gather", lambda a, i: counts.append(len(i)) or gather(a, i))
    samples = np.arange(3 * 2.0**20).reshape(-1, 3)
    assert_array_equal(transfer.fetched(jnp.asarray(samples), np.array([2])), samples[:, [2]])
    assert counts == [1]


def test_a_long_design_is_tabulated_in_parts_to_the_same_samples(monkeypatch):
    def samples():
        """With one coefficient for each row, the estimates are the logarithms of the sample."""
        truth = {"beta": np.linspace(-3, 3, 7)}
        study = wf.simulate(model, truth, covariates={"X": np.eye(7)}, replicates=5, methods="ml")
        return study.estimates["ml"]["beta"]

    def watched(*arguments):
        inverse = invert_density(*arguments)
        rows.append(len(inverse.cumulative))
        return inverse

    model = wf.Model(lambda y, beta, X: -(X @ beta) - y * jnp.exp(-(X @ beta)), support="positive")
    invert_density, rows, whole = draws.invert_density, [], samples()
    monkeypatch.setattr(draws, "MAX_TABLE_ROWS", 3)
    monkeypatch.setattr(draws, "invert_density", watched)
    assert_allclose(samples(), whole, atol=1e-8, equal_nan=False)
    assert rows == [3, 3, 1]
