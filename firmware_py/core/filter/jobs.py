"""Fits and reviews, done a slice at a time. Advice is not worth a trip, so none can cause one."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import TypeVar

from firmware_py.core.annunciator import Annunciator
from firmware_py.protocol.messages import Payload

T = TypeVar("T")


class Jobs:
    def __init__(self, events: Annunciator, **standing: Callable[[], None]) -> None:
        """`standing`: by part, what does a slice of its own work, if it has any."""
        self._events, self._standing = events, list(standing.items())
        self._queue: deque[Iterator[None]] = deque()

    @property
    def busy(self) -> bool:
        return bool(self._queue)

    def add(self, job: Iterator[None]) -> None:
        self._queue.append(job)

    def advance(self, steps: int) -> None:
        for part, step in self._standing:
            try:
                step()
            except Exception as error:
                self._report(part, error)
        while steps and self._queue:
            steps -= 1
            try:
                next(self._queue[0])
            except StopIteration:
                self._queue.popleft()

    def advisory(self, part: str, call: Callable[[], T]) -> T | None:
        try:
            return call()
        except Exception as error:
            self._report(part, error)
            return None

    def guarded(
        self, part: str, job: Generator[None, None, Payload]
    ) -> Generator[None, None, Payload]:
        try:
            return (yield from job)
        except Exception as error:
            self._report(part, error)
            return {}

    def _report(self, part: str, error: Exception) -> None:
        self._events.raise_alarm(
            f"internal.{part}",
            f"The {part} failed with an internal error ({error!r:.200}); control goes on "
            "without it. Report this with a support bundle.",
        )
