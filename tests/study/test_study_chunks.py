"""Slow work goes in small chunks, which move the bar and fill the checkpoint."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import wfjax as wf
from wfjax._pipeline import schedule
from wfjax._study import checkpoint, run

X = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)])


def censored_regression(**changes):
    arguments = {"covariates": {"X": X}, "censor_at": 6.0, "replicates": 300, "methods": "firth"}
    truth = {"beta": np.array([1.0, 0.5]), "k": 2.0}
    return wf.simulate(wf.families.weibull_regression, truth, **arguments | changes)


def first_chunk(monkeypatch, study):
    def stop(plan, scenarios, chunk, kept):
        raise KeyboardInterrupt(chunk.size)

    monkeypatch.setattr(run, "_run_chunk", stop)
    with pytest.raises(KeyboardInterrupt) as caught:
        study(replicates=10**6, keep_estimates=False)
    return caught.value.args[0]


def test_the_slower_the_model_the_smaller_its_chunks(monkeypatch):
    vector = wf.Model(
        lambda x, mu: -((x - mu) ** 2).sum() / 2,
        sampler=lambda key, mu: mu + jax.random.normal(key, (6,)),
        constraints={"mu": "real"},
    )
    studies = [
        lambda **given: wf.simulate(wf.families.weibull, {"k": 2.0, "lam": 1.0}, 12, **given),
        lambda **given: censored_regression(methods=["ml", "firth", "median"], **given),
        lambda **given: wf.simulate(vector, {"mu": np.zeros(6)}, 12, methods="firth", **given),
    ]
    quick, slower, by_monte_carlo = (first_chunk(monkeypatch, study) for study in studies)
    assert quick == 2**17
    assert quick > slower >= 4096
    assert by_monte_carlo <= 512


def test_an_interrupted_study_of_small_chunks_resumes_to_the_same_result(monkeypatch, tmp_path):
    whole = censored_regression()
    monkeypatch.setattr(schedule, "_CHUNK_SECONDS", 0.02)
    monkeypatch.setattr(checkpoint, "MIN_SECONDS_BETWEEN_WRITES", 0.0)
    monkeypatch.setattr(checkpoint, "WORK_PER_WRITE", 0.0)
    in_chunks, run_chunk = censored_regression(), run._run_chunk

    def until_a_later_one(plan, scenarios, chunk, kept):
        if chunk.first > 100:
            raise KeyboardInterrupt
        return run_chunk(plan, scenarios, chunk, kept)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(run, "_run_chunk", until_a_later_one)
        censored_regression(checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match=r"unfinished.* [1-9]\d* of 300"):
        wf.Study.load(tmp_path / "run.npz")
    resumed = censored_regression(checkpoint=tmp_path / "run.npz")
    np.testing.assert_equal(resumed.estimates, in_chunks.estimates)
    np.testing.assert_equal(resumed.bias, in_chunks.bias)
    for name, estimates in whole.estimates["firth"].items():
        assert_allclose(resumed.estimates["firth"][name], estimates, 1e-7, 1e-8)


def test_a_batch_in_chunks_keeps_each_replicates_own_start_and_status(monkeypatch, capsys):
    monkeypatch.setattr(schedule, "_CHUNK_SECONDS", 2e-4)
    # Two clusters give the Cauchy's centre two optima, and the start picks one.
    x = np.array([-5.0, -5.1, 5.0, 5.1]) + 100 * np.arange(21)[:, None]
    x[1::2], x[7, 0] = x[1::2, ::-1], np.nan
    fits = wf.fit_batch(
        lambda x, mu: jax.scipy.stats.cauchy.logpdf(x, mu),
        x,
        lambda sample: {"mu": sample[-1]},
        method="ml",
        progress=True,
    )
    assert np.flatnonzero(~fits.converged).tolist() == [7]
    assert fits.status[7] == wf.Status.INVALID_DATA
    assert_allclose(np.delete(fits.params["mu"] - x[:, -1], 7), 0, 0, 0.2)
    assert "100%" in capsys.readouterr().err


def test_a_batch_is_silent_unless_asked(capsys):
    wf.fit_batch(wf.families.exponential, [[1.0, 2.0], [3.0, 4.0]])
    assert not capsys.readouterr().err
    with pytest.raises(TypeError, match="`progress` must be True or False"):
        wf.fit_batch(wf.families.exponential, [[1.0, 2.0]], progress="yes")
