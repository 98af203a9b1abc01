"""Threads for work that releases the interpreter's lock."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Thread
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 8  # beyond this, memory is the bottleneck
_CELLS_FOR_A_THREAD = 200_000  # of an array: a millisecond of light work, which is what it costs


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """The cores that this process may use, or `OMP_NUM_THREADS` if that is fewer."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    limit = int(asked) if asked.isdecimal() and int(asked) > 0 else _MOST_THREADS
    return min(usable_cores(), limit)


def in_threads(
    work: Callable[[Item], Outcome], items: Sequence[Item], *, cells: int | None = None
) -> list[Outcome]:
    """`work` on each item, in order. If all of it is on few `cells`, no thread is started."""
    most = len(items) if cells is None else min(len(items), cells // _CELLS_FOR_A_THREAD)
    if most < 2 or (count := min(thread_count(), most)) < 2:
        return [work(item) for item in items]
    waiting, outcomes = deque(enumerate(items)), dict[int, Outcome]()

    def work_on() -> None:
        try:
            while next_one := _taken(waiting):
                outcomes[next_one[0]] = work(next_one[1])
        finally:
            waiting.clear()  # after a failure, no more is begun

    with ThreadPoolExecutor(count - 1) as pool:
        helpers = [pool.submit(work_on) for _ in range(count - 1)]
        work_on()  # this thread is awake already, and has the data in its cache
    for helper in helpers:
        helper.result()
    return [outcomes[k] for k in range(len(items))]


def _taken(waiting: deque[Item]) -> Item | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def meanwhile(work: Callable[[], Outcome]) -> Future[Outcome]:
    """Start work that mostly waits. Neither Ctrl-C nor the end of the program waits for it."""
    outcome: Future[Outcome] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=run, daemon=True).start()
    return outcome


def shares(count: int, cells_each: int) -> list[slice]:
    """`range(count)` in a piece for each thread, as far as the work repays starting one."""
    pieces = max(min(thread_count(), count * cells_each // _CELLS_FOR_A_THREAD), 1)
    return slices(count, max(-(-count // pieces), 1))


def slices(length: int, most: int) -> list[slice]:
    """`range(length)` in the fewest near-equal pieces of at most `most`."""
    count = max(1, -(-length // most))
    return [slice(k * length // count, (k + 1) * length // count) for k in range(count)]
