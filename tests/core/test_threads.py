"""Work shared among threads ends: with its results, with an error, or at Ctrl-C."""

import gc
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import wfjax as wf
from wfjax._core.arrays import in_parts, loop
from wfjax._core.threads import Interrupted, in_threads

HANG_SECONDS = 120  # Only a failing test waits so long.


class Endless:
    """Work that ends only when it is interrupted, or when the test gives up on it."""

    def __init__(self):
        self.begun, self.interrupted, self.given_up = (threading.Event() for _ in range(3))

    def by_loop(self):
        loop(lambda _: not self.given_up.wait(0.001), lambda state: state, None, np)

    def by_parts(self):
        while not self.given_up.wait(0.001):
            in_parts(lambda part: part, 1, 1)

    def by_more_threads(self):
        in_threads(lambda _: self.by_loop(), range(2), 2)

    def run(self, how):
        self.begun.set()
        try:
            getattr(self, how)()
        except Interrupted:
            self.interrupted.set()
            raise


@pytest.fixture
def endless():
    work = Endless()
    watchdog = threading.Timer(HANG_SECONDS, work.given_up.set)
    watchdog.start()
    yield work
    watchdog.cancel()
    work.given_up.set()


def on_both_threads(caller, helper):
    """Call one function on the calling thread and the other on its helper, at the same time."""
    both, calling = threading.Barrier(2), threading.current_thread()

    def work(_):
        both.wait(HANG_SECONDS)
        return caller() if threading.current_thread() is calling else helper()

    return in_threads(work, range(2), 2)


@pytest.mark.parametrize("threads", [1, 3, 50])
@pytest.mark.parametrize("count", [0, 1, 20])
def test_results_come_in_order(count, threads):
    assert in_threads(lambda i: i * i, range(count), threads) == [i * i for i in range(count)]


def test_nested_calls_wait_for_no_thread():
    """All nine must be under way at once, which a shared pool of three would never allow."""
    together = threading.Barrier(9)

    def inner(_):
        return in_threads(lambda _: together.wait(HANG_SECONDS), range(3), 3)

    assert sorted(np.ravel(in_threads(inner, range(3), 3))) == list(range(9))


@pytest.mark.parametrize("how", ["by_loop", "by_parts", "by_more_threads"])
def test_ctrl_c_stops_a_helper(endless, how):
    def press_ctrl_c():
        endless.begun.wait(HANG_SECONDS)
        signal.default_int_handler(signal.SIGINT, None)

    with pytest.raises(KeyboardInterrupt):
        on_both_threads(press_ctrl_c, lambda: endless.run(how))
    assert endless.interrupted.wait(HANG_SECONDS)


@pytest.mark.parametrize("failing", ["caller", "helper"])
def test_an_error_stops_the_other_thread_and_is_raised(endless, failing):
    roles = [lambda: 1 / 0, lambda: endless.run("by_loop")]
    with pytest.raises(ZeroDivisionError):
        on_both_threads(*(roles if failing == "caller" else reversed(roles)))
    assert endless.interrupted.is_set()
    assert in_threads(abs, [-1, -2], 2) == [1, 2]


def test_no_item_is_begun_after_an_error():
    begun = []
    with pytest.raises(ZeroDivisionError):
        in_threads(lambda item: begun.append(item) or 1 / item, [2, 1, 0, -1], 1)
    assert begun == [2, 1, 0]


def test_every_thread_has_wfjaxs_settings_and_the_callers_device():
    def look():
        return jnp.ones(1).dtype, jax.config.jax_default_device, np.geterr()["over"]

    device = jax.devices()[0]
    with jax.enable_x64(False), jax.default_device(device):
        assert on_both_threads(look, look) == [(np.float64, device, "ignore")] * 2


def study(seed):
    options = {"replicates": 10_000, "methods": ["ml", "firth"], "seed": seed}
    return wf.simulate(wf.families.exponential, {"rate": 2.0}, n=5, **options).estimates


def test_studies_from_several_of_the_users_threads():
    seeds = [0, 1, 0, 1]
    with ThreadPoolExecutor(len(seeds)) as pool:
        together = list(pool.map(study, seeds, timeout=HANG_SECONDS))
    for seed, estimates in zip(seeds, together, strict=True):
        assert_array_equal(estimates["ml"]["rate"], study(seed)["ml"]["rate"])
        assert_allclose(estimates["firth"]["rate"], estimates["ml"]["rate"] * 4 / 5, rtol=1e-6)


def test_repeated_studies_leave_no_threads_arrays_or_objects():
    def census(seeds):
        for seed in seeds:
            study(seed)
        gc.collect()
        return np.array([threading.active_count(), len(jax.live_arrays()), len(gc.get_objects())])

    before = census(range(3))
    threads, arrays, objects = census(list(range(3)) * 5) - before
    assert threads <= 0
    assert arrays <= 0
    assert objects < 100
