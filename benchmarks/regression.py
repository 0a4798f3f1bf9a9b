"""Firth's logistic regression from a bare function, beside firthmodels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.nn import log_sigmoid

import wfjax as wf
from benchmarks.measure import Row, agreement, in_new_process, race, seconds

PEER_SAMPLES = 300


def logistic(y: Any, beta: Any, X: Any) -> Any:
    return y * log_sigmoid(X @ beta) + (1 - y) * log_sigmoid(-X @ beta)


def problem(rows: int, columns: int, *samples: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    X[:, 0] = 1.0
    chance = 1 / (1 + np.exp(-X @ rng.normal(size=columns) / np.sqrt(columns)))
    return X, 1.0 * (rng.random((*samples, rows)) < chance)


def ours(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    fit = wf.fit if y.ndim == 1 else wf.fit_batch
    start = {"beta": np.zeros(X.shape[1])}
    return fit(logistic, y, start, covariates={"X": X}, method="firth").params["beta"]


def theirs(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from firthmodels import FirthLogisticRegression  # Kept out of the process that is weighed.

    return FirthLogisticRegression(fit_intercept=False).fit(X, y).coef_


def rows() -> Iterator[Row]:
    X, y = problem(100, 5, 10_000)
    own, peer = race(
        lambda: ours(X, y), lambda: [theirs(X, each) for each in y[:PEER_SAMPLES]], repeats=3
    )
    rate, peer_rate = len(y) / own.best, PEER_SAMPLES / peer.best
    note = agreement(abs(own.result[:PEER_SAMPLES] - peer.result).max(), 1e-3, "firthmodels")
    yield Row(
        "Firth logistic, 10^4 sets of 100 × 5, speed-up",
        f"{rate:,.0f} fits/s",
        f"firthmodels {peer_rate:,.0f} fits/s",
        rate / peer_rate,
        ("≥", 40),
        f"{note}; first call {seconds(own.first)}",
    )

    (X, y), small = problem(100_000, 50), problem(10_000, 50)
    own, peer, tenth = race(
        lambda: ours(X, y), lambda: theirs(X, y), lambda: ours(*small), repeats=3
    )
    note = agreement(abs(own.result - peer.result).max(), 1e-3, "firthmodels")
    work = "Firth logistic, 10^5 × 50"
    yield Row(
        work,
        seconds(own.best),
        f"firthmodels {seconds(peer.best)}",
        own.best / peer.best,
        ("≤", 2),
        note,
    )
    yield Row(
        "the same, growth",
        seconds(own.best),
        f"10^4 rows {seconds(tenth.best)}",
        own.best / tenth.best,
        None,
        "linear is 10",
    )
    _, memory = in_new_process("from benchmarks.regression import *; ours(*problem(100_000, 50))")
    yield Row("the same, peak memory", f"{memory:.2f} GB", "2 GB", memory / 2, ("≤", 1))
