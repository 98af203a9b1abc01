"""Results that a repeated task, such as a monitor's update, keeps from one turn to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Made = TypeVar("Made")

_TURNS_KEPT = 4  # a monitor checks its sensors once in so many updates


class Reuse:
    """Holds what the last few turns made or used, and no more."""

    def __init__(self) -> None:
        self._turns: list[dict[Hashable, Any]] = []  # the newest first

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Within it, `reused` draws on this."""
        self._turns = [{}, *filter(None, self._turns)][: _TURNS_KEPT + 1]
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def forget_earlier(self) -> None:
        """Keep only what this turn has made or used."""
        del self._turns[1:]

    def get(self, key: Hashable, make: Callable[[], Made]) -> Made:
        held = next((each for each in self._turns if key in each), None)
        made = self._turns[0][key] = held[key] if held else make()
        return cast(Made, made)


_current: ContextVar[Reuse | None] = ContextVar("reuse", default=None)


def reused(key: Hashable, make: Callable[[], Made]) -> Made:
    """`make()`, or within a turn what it gave before. `key` must hold all that it depends on."""
    reuse = _current.get()
    return reuse.get(key, make) if reuse else make()


@contextmanager
def nothing_kept() -> Iterator[None]:
    """For work within a turn whose results would only take up memory."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)
