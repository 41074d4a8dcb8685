"""Commands from every source, queued for the tick so that no flood can delay a stop or a hold.

A command that makes safe goes to the tick at once, and cancels every energising command that
arrived before it. The others wait their turn, and their ids are on disk before they act.
"""

import time
from collections import defaultdict, deque
from collections.abc import Callable

from firmware_py.protocol.commands import OVERTAKEN, Effect, Support, Ticket
from firmware_py.protocol.messages import Payload
from firmware_py.uplink.commands.gate import CommandGate
from firmware_py.uplink.commands.request import Request
from firmware_py.uplink.rate_limit import Bucket

_RATE_HZ, _BURST = 20, 200
_AT_THE_TICK = 4
"""The most that wait there, besides those that make safe."""
_SHARING = 3000
"""The most requests that await one ticket's answer. Any more act, but get no ack."""
_FLOOD_ALARM_S = 10.0
TOO_MANY = f"Too many commands: the limit is {_RATE_HZ} a second. Slow the sender down."
_LEAVING = "The gateway is shutting down, and did not carry out the command."

Clocks = Callable[[], tuple[float, float]]
"""The monotonic time and the wall time."""


def _real_time() -> tuple[float, float]:
    return time.monotonic(), time.time()


class CommandDispatcher:
    """Call `advance`; then, if `needs_commit`, commit the store; then `release`."""

    def __init__(
        self,
        gate: CommandGate,
        forward: Callable[[Ticket], None],
        clocks: Clocks = _real_time,
        limits_rate: bool = True,
    ) -> None:
        """`forward` sends a ticket to the tick, whose ack is then given to `answered`."""
        self.needs_commit = False
        self.take_support: Callable[[Request], None] | None = None
        """Takes a `support` command in the tick's place, to `settle` it later."""
        self._gate, self._forward = gate, forward
        self._clocks, self._limits_rate = clocks, limits_rate
        self._buckets: dict[str, Bucket] = defaultdict(lambda: Bucket(_RATE_HZ, _BURST))
        self._queues: dict[str, deque[Request]] = defaultdict(deque)
        self._unsent: list[Ticket] = []
        self._unanswered: dict[int | None, list[Request]] = {}
        """By ticket, the requests that its ack will answer."""
        self._making_safe: dict[tuple[type, str | None], int | None] = {}
        """By action and unit, the latest such ticket, unless one that energises has followed."""
        self._overtaken_before = 0
        self._replies: list[tuple[Request, Payload]] = []
        self._flood: tuple[str, float] | None = None
        self._closed = False

    def take(self, request: Request) -> None:
        now_s = self._clocks()[0]
        queue = self._queues[request.source]
        in_bounds = self._buckets[request.source].take(now_s) and len(queue) < _BURST
        flooding = self._limits_rate and not in_bounds
        if flooding:
            self._flood = (request.source, now_s)
        if self._closed:
            request.refusal = request.refusal or _LEAVING
        # A flood is not recorded, or it would wear out the card and push out real commands.
        if request.effect is Effect.MAKES_SAFE:
            self._make_safe(request, recorded=not flooding)
        elif flooding:
            request.reply(request.ack(request.refusal or TOO_MANY))
        elif request.refusal:
            self._screen(request)
        else:
            queue.append(request)

    @property
    def has_work(self) -> bool:
        """Whether `advance` and `release` have anything to do."""
        return bool(
            self.needs_commit or self._unsent or self._replies or any(self._queues.values())
        )

    def advance(self) -> None:
        for queue in sorted(self._queues.values(), key=len):  # a flooding source goes last
            while queue and self._need_not_wait(queue[0]):
                self._admit(queue.popleft())

    def release(self) -> None:
        self.needs_commit = False
        self._send()
        replies, self._replies = self._replies, []
        for request, answer in replies:
            request.reply(answer)

    def answered(self, answer: Payload) -> None:
        fields = dict(answer)
        for request in self._unanswered.pop(fields.pop("ticket", None), ()):
            self.settle(request, fields | {"id": request.id} | request.remarks)

    def settle(self, request: Request, answer: Payload) -> None:
        self._gate.settle(request, answer)
        self._reply(request, answer)

    def close(self) -> None:
        self._closed = True
        for queue in self._queues.values():
            while queue:
                queue[0].refusal = _LEAVING
                self._screen(queue.popleft())
        why = "The controller stopped before it answered. Check its state once it is back."
        for requests in self._unanswered.values():
            for request in requests:
                self.settle(request, request.ack(why))
        self._unanswered.clear()
        self._unsent.clear()

    def problems(self) -> dict[str, str]:
        if self._flood is None or self._clocks()[0] - self._flood[1] > _FLOOD_ALARM_S:
            return {}
        return {
            "command_flood": f"More than {_RATE_HZ} commands a second are arriving by "
            f"{self._flood[0]}. The excess is refused; stop and hold still work. Find the sender."
        }

    def _make_safe(self, request: Request, recorded: bool) -> None:
        """If its like is at the tick already, that one's answer will do for both."""
        kind = (type(request.command), getattr(request.command, "unit", None))
        sharing = self._unanswered.get(self._making_safe.get(kind))
        if sharing and request.id is not None and sharing[0].id == request.id:
            request.remarks["repeated"] = True
        elif not (ticket := self._screen(request, recorded)):
            return
        elif not sharing:
            self._issue(ticket, request)
            self._making_safe[kind] = ticket.number
            self._send()  # without waiting for the disk
        if sharing and len(sharing) < _SHARING:
            sharing.append(request)
        self._overtaken_before = max(self._overtaken_before, request.number)

    def _need_not_wait(self, request: Request) -> bool:
        if self._clocks()[0] > request.deadline_s or self._is_overtaken(request):
            return True  # to be refused
        ahead = [requests[0] for requests in self._unanswered.values()]
        if request.id is not None and any(other.id == request.id for other in ahead):
            return False  # it is to get that one's answer
        return sum(other.effect is not Effect.MAKES_SAFE for other in ahead) < _AT_THE_TICK

    def _is_overtaken(self, request: Request) -> bool:
        return request.effect is Effect.ENERGISES and request.number < self._overtaken_before

    def _admit(self, request: Request) -> None:
        if self._is_overtaken(request):
            request.refusal = OVERTAKEN
        if not (ticket := self._screen(request)):
            return
        self.needs_commit = True
        if isinstance(ticket.command, Support) and self.take_support:
            self.take_support(request)
            return
        if request.effect is Effect.ENERGISES:
            self._making_safe.clear()
        self._issue(ticket, request)

    def _screen(self, request: Request, recorded: bool = True) -> Ticket | None:
        outcome = self._gate.screen(request, *self._clocks(), recorded)
        if isinstance(outcome, Ticket):
            return outcome
        self._reply(request, outcome)
        return None

    def _issue(self, ticket: Ticket, request: Request) -> None:
        self._unanswered[ticket.number] = [request]
        self._unsent.append(ticket)

    def _send(self) -> None:
        tickets, self._unsent = self._unsent, []
        for ticket in tickets:
            self._forward(ticket)

    def _reply(self, request: Request, answer: Payload) -> None:
        """An answer that is recorded is on disk before it is given."""
        if request.record:
            self._replies.append((request, answer))
            self.needs_commit = True
        else:
            request.reply(answer)
