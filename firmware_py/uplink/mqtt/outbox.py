"""Which stored messages one receiver is still owed. It holds numbers; the store holds the rest."""

from collections import deque
from typing import NamedTuple

import msgspec

from firmware_py.store.database import TOPICS
from firmware_py.store.writer import Store
from firmware_py.uplink.mqtt.ranges import Ranges
from firmware_py.uplink.rate_limit import Bucket

_LIVE_ROWS = 500
_SMALL_BACKLOG = 100
_SAVE_EVERY_S, _SAVE_EVERY_ROWS = 10.0, 1000
_REFUSED_PAUSE_S = 10.0
_SLOWEST_SHARE = 1 / 16


class Item(NamedTuple):
    topic: str
    n: int
    payload: bytes


class _Saved(msgspec.Struct):
    last: int
    """Rows after this one are owed too."""
    owed: list[tuple[int, int]]


class Outbox:
    def __init__(self, store: Store, receiver: str, rate_hz: float) -> None:
        self.live: deque[Item] = deque()
        """New messages, which go ahead of the backlog."""
        self._store, self._key = store, f"outbox.{receiver}"
        self._rate_hz = rate_hz
        self._set_pace(1.0)
        self._paused_s = dict.fromkeys(TOPICS, 0.0)
        self._saved_s, self._unsaved = 0.0, 0
        self._aside: dict[str, Ranges] = {}
        self._load()

    def backlog(self) -> int:
        """Messages that wait in the store."""
        self._catch_up()
        return sum(unsent.count() for unsent in self._unsent.values()) + self.too_large

    def offer(self, topic: str, payload: bytes) -> None:
        """The message just appended may go live, as the receiver is there."""
        if len(self.live) >= _LIVE_ROWS:
            self.demote_live()
        self._catch_up()
        n = self._store.last[topic]
        self._unsent[topic].remove(n, n)
        self.live.append(Item(topic, n, payload))

    def demote_live(self) -> None:
        for item in self.live:
            self._unsent[item.topic].add(item.n, item.n)
        self.live.clear()

    def promote_small_backlogs(self) -> None:
        """So that nothing arrives out of order after a start or a brief outage."""
        self._catch_up()
        for topic, unsent in self._unsent.items():
            if unsent.count() <= _SMALL_BACKLOG:
                for _ in list(unsent):
                    self.live.extend(self._take(topic, _SMALL_BACKLOG))

    def is_up_to_date(self) -> bool:
        """Whether nothing waits in the store. If so, the next backlog starts at the full pace."""
        self._catch_up()
        if any(self._unsent.values()):
            return False
        if self._pace_share < 1:
            self._set_pace(1.0)
        return True

    def take_backlog(self, most: int, now_s: float) -> list[Item]:
        """The oldest of one topic: cycles, then events, then telemetry."""
        if self.is_up_to_date():
            return []
        most = min(most, self._pace.available(now_s))
        for topic in reversed(TOPICS):
            if most > 0 and now_s >= self._paused_s[topic] and (items := self._take(topic, most)):
                self._pace.take(now_s, len(items))
                return items
        return []

    def has_backlog_ready(self, now_s: float) -> bool:
        return any(self._unsent[t] and now_s >= self._paused_s[t] for t in TOPICS)

    def delivered(self, item: Item) -> None:
        self._owed[item.topic].remove(item.n, item.n)
        self._unsaved += 1

    def owe_again(self, topic: str, numbers: Ranges) -> None:
        """For messages that were confirmed, and then turned out to have reached nobody."""
        for first, last in numbers:
            for ranges in (self._owed[topic], self._unsent[topic]):
                ranges.add(max(first, self._first[topic]), last)
        self.save()

    def refused(self, item: Item, now_s: float) -> None:
        self._unsent[item.topic].add(item.n, item.n)
        self._paused_s[item.topic] = now_s + _REFUSED_PAUSE_S

    def slow_down(self) -> None:
        """Until the backlog is through: the receiver has not kept up."""
        self._set_pace(max(self._pace_share / 2, _SLOWEST_SHARE))

    def set_aside(self, item: Item) -> None:
        """It is too large for the broker. It stays owed, and holds up nothing behind it."""
        self._aside[item.topic].add(item.n, item.n)

    @property
    def too_large(self) -> int:
        return sum(aside.count() for aside in self._aside.values())

    def retry_set_aside(self) -> None:
        for topic, aside in self._aside.items():
            for first, last in aside:
                self._unsent[topic].add(first, last)
        self._aside = {topic: Ranges() for topic in TOPICS}

    def rewind(self) -> None:
        """The connection has gone: all that was not acknowledged is backlog again."""
        self.live.clear()
        self._aside = {topic: Ranges() for topic in TOPICS}
        self._unsent = {topic: Ranges(owed) for topic, owed in self._owed.items()}
        self._paused_s = dict.fromkeys(TOPICS, 0.0)

    def save_if_due(self, now_s: float) -> None:
        """Saving late only repeats a few messages after a kill, and spares the card."""
        late = self._unsaved and now_s - self._saved_s >= _SAVE_EVERY_S
        if late or self._unsaved >= _SAVE_EVERY_ROWS:
            self._saved_s = now_s
            self.save()

    def save(self) -> None:
        self._catch_up()
        self._unsaved = 0
        saved = {t: _Saved(self._last[t], list(owed)) for t, owed in self._owed.items()}
        self._store.note(self._key, saved)

    def _set_pace(self, share: float) -> None:
        rate_hz = self._rate_hz * share
        self._pace, self._pace_share = Bucket(rate_hz, max(rate_hz / 20, 1)), share

    def _load(self) -> None:
        try:
            saved = msgspec.convert(self._store.noted(self._key), dict[str, _Saved])
        except msgspec.ValidationError:
            saved = {}
        self._generation = self._store.generation
        self._owed, self._last = {}, {}
        for topic in TOPICS:
            entry = saved.get(topic, _Saved(0, []))
            self._last[topic] = min(entry.last, self._store.last[topic])
            self._owed[topic] = Ranges((a, min(b, self._last[topic])) for a, b in entry.owed)
        self._first = dict.fromkeys(TOPICS, 0)
        self.rewind()
        self.save()

    def _catch_up(self) -> None:
        if self._generation != self._store.generation:
            self._load()
        if self._first == self._store.first and self._last.items() <= self._store.last.items():
            return
        for topic in TOPICS:
            first, last = self._store.first[topic], self._store.last[topic]
            unseen = self._last[topic] + 1
            if last >= unseen:
                self._owed[topic].add(max(unseen, first), last)
                self._unsent[topic].add(max(unseen, first), last)
            if first != self._first[topic]:
                for ranges in (self._owed, self._unsent, self._aside):
                    ranges[topic].remove(0, first - 1)
            self._first[topic], self._last[topic] = first, last

    def _take(self, topic: str, most: int) -> list[Item]:
        first, last = next(iter(self._unsent[topic]), (1, 0))
        last = min(last, first + most - 1)
        rows = self._store.read(topic, first, last) if first <= last else None
        if rows is None:
            return []
        if not rows:  # damage can leave a long gap
            last = self._store.next_row(topic, last) - 1
        self._unsent[topic].remove(first, last)
        if len(rows) <= last - first:  # some were dropped or are damaged
            self._owed[topic].remove(first, last)
            for n, _ in rows:
                self._owed[topic].add(n, n)
        return [Item(topic, n, payload) for n, payload in rows]
