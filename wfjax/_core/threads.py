"""Share work among threads, which follow wfjax's settings and stop when the caller does.

There is no standing pool. Each call starts its own helpers and takes its share of the work, so no
call ever waits for a thread that is busy with another. Calls may therefore nest, come from several
of the user's threads at once, or follow a fork.
"""

import collections
import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax

from wfjax._core.settings import default_device, untraced

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A signal to stop for each call of `in_threads` that the present work is part of, outermost first.
_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "wfjax_stops", default=()
)


class Interrupted(BaseException):
    """Ends work whose result is no longer wanted. Like Ctrl-C, it passes `except Exception`."""


def check_interrupt() -> None:
    """Raise `Interrupted` if the call that this thread works for was interrupted or has failed.

    Python delivers Ctrl-C to the main thread alone, so a long loop calls this between its steps.
    """
    for stop in _STOPS.get():
        if stop.is_set():
            raise Interrupted


def in_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> list[_Result]:
    """`function` of each item, in order, on at most so many threads, the caller's among them.

    After an error or Ctrl-C no item is begun, and those under way end at their next
    `check_interrupt`. An error waits for that. Ctrl-C is raised at once.
    """
    work = _Work(function, items)
    count = min(threads, len(items)) - 1
    helpers = [threading.Thread(target=work.help, name="wfjax") for _ in range(count)]
    try:
        for helper in helpers:
            helper.start()
        work.take_part()
        for helper in helpers:
            helper.join()
    finally:
        work.stop.set()
    return work.results()


def cores() -> int:
    """How many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Work(Generic[_Item, _Result]):
    """The items that the threads of one call take in turn, and what came of each."""

    def __init__(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> None:
        self.stop = threading.Event()
        self._function = function
        self._count = len(items)
        self._waiting = collections.deque(enumerate(items))
        self._results: dict[int, _Result] = {}
        self._errors: dict[int, BaseException] = {}
        # A new thread inherits neither of these from the one that starts it.
        self._stops = (*_STOPS.get(), self.stop)
        self._device = default_device()

    def take_part(self, caught: type[BaseException] = Exception) -> None:
        """Work on items until none is left, or the work is stopped. Keep the errors `caught`."""
        token = _STOPS.set(self._stops)
        try:
            with untraced():
                while (next_item := self._take()) is not None:
                    self._work_on(*next_item, caught)
        except Interrupted:
            pass  # `results` tells why.
        finally:
            _STOPS.reset(token)

    def help(self) -> None:
        """`take_part` on a new thread, from which nothing raised would reach the caller."""
        with jax.default_device(self._device):
            self.take_part(caught=BaseException)

    def results(self) -> list[_Result]:
        """The results in order, once every thread has ended. Or the earliest item's error."""
        if self._errors:
            raise self._errors[min(self._errors)]
        check_interrupt()  # An enclosing call may have been stopped.
        return [self._results[index] for index in range(self._count)]

    def _take(self) -> tuple[int, _Item] | None:
        check_interrupt()
        try:
            return self._waiting.popleft()
        except IndexError:
            return None

    def _work_on(self, index: int, item: _Item, caught: type[BaseException]) -> None:
        try:
            self._results[index] = self._function(item)
        except Interrupted:
            raise
        except caught as error:
            self._errors[index] = error
            self.stop.set()
