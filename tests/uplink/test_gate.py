"""The way from any source to the tick, in virtual time."""

import contextlib
import json
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from firmware_py.config.uplink import Storage
from firmware_py.core.commands import carry_out
from firmware_py.protocol.commands import ACTIONS, Effect, Start, Stop, action_of, digest
from firmware_py.protocol.link import encode
from firmware_py.protocol.messages import ack, timestamp
from firmware_py.store.reader import History
from firmware_py.store.writer import Store
from firmware_py.uplink.commands.clock import ClockCheck
from firmware_py.uplink.commands.dispatcher import CommandDispatcher
from firmware_py.uplink.commands.gate import CommandGate
from firmware_py.uplink.commands.request import Request, decode_command
from tests.support.paths import ROOT
from tests.uplink.rig import event

NOW_S = 1_800_000_000
DAY_S = 86_400
START = {"id": "a", "action": "start"}
ENERGISING = [
    {"action": action} | ({"output": "feed_valve", "value": 1} if action == "manual" else {})
    for action in ("start", "resume", "skip", "vent", "discharge", "manual")
]


class Route:
    """A dispatcher, and a tick that runs only when it is told to."""

    def __init__(self, store, wall_s):
        self.store, self.now_s, self._start_s = store, 0.0, wall_s
        self.tickets, self.acted, self.acks = [], [], []
        self.clock = ClockCheck(store, wall_s)
        gate = CommandGate(store, self.clock)
        self.dispatcher = CommandDispatcher(gate, self.tickets.append, self.clocks)

    def clocks(self):
        return self.now_s, self._start_s + self.now_s

    def request(self, fields, source="mqtt", refusal=None):
        return Request(fields, source, self.acks.append, self.now_s + 10, refusal)

    def submit(self, *arguments):
        self.dispatcher.take(self.request(*arguments))
        self.turn()

    def turn(self):
        self.dispatcher.advance()
        self.dispatcher.release()

    def tick(self, order=list):
        acks = carry_out(self.tickets, self.acted.append, *self.clocks())
        self.tickets.clear()
        for message in order(acks):
            self.dispatcher.answered(message.payload)
        self.turn()

    def drain(self):
        while self.tickets:
            self.tick()

    def ask(self, *arguments):
        self.submit(*arguments)
        self.drain()
        self.now_s += 0.1
        return self.acks[-1]

    @property
    def actions(self):
        return [action_of(command) for command in self.acted]


@contextlib.contextmanager
def route_in(folder, wall_s=NOW_S):
    with contextlib.closing(Store(folder, Storage())) as store:
        yield Route(store, wall_s)


@pytest.fixture
def route(tmp_path):
    with route_in(tmp_path) as opened:
        yield opened


def test_a_repeated_id_gets_its_first_answer_even_after_a_restart_or_its_expiry(tmp_path):
    command = START | {"expires": timestamp(NOW_S + 5)}
    with route_in(tmp_path) as route:
        assert route.ask(command) == ack("a")
    with route_in(tmp_path, NOW_S + 99) as route:
        assert route.ask(command, "page") == ack("a") | {"repeated": True}
        assert route.ask(START, "page")["repeated"]
    assert route.acted == []
    assert [entry["source"] for entry in History(tmp_path).commands()] == ["mqtt", "page", "page"]


def test_a_command_cut_off_by_a_crash_is_not_carried_out_again(tmp_path):
    with route_in(tmp_path) as route:
        route.submit(START)
    with route_in(tmp_path) as route:
        assert "not known" in route.ask(START)["error"]


def test_an_id_used_for_something_else_is_refused_unless_it_is_a_stop(route):
    route.ask(START)
    assert "different" in route.ask({"id": "a", "action": "reset"})["error"]
    assert "different" in route.ask(START | {"recipe": "fine"})["error"]
    assert route.ask({"id": "a", "action": "stop"})["ok"]
    assert digest(Start(name="x")) != digest(Start(sample="x"))


def test_commands_without_an_id_and_ids_that_only_look_alike_all_act(route):
    for command_id in (None, None, 1, "1", 0, ""):
        route.ask({"id": command_id, "action": "start"})
    assert route.actions == ["start"] * 6


@pytest.mark.parametrize(
    ("fields", "says"),
    [
        (START | {"expires": timestamp(NOW_S - 1)}, "expired"),
        (START | {"expires": "2027-01-15T08:30:00+01:00"}, "expired"),
        (START | {"expires": "2099-01-01T00:00:00"}, "with its zone"),
        (START | {"expires": "tomorrow"}, "with its zone"),
        (START | {"padding": "x" * 4096}, "4 KiB"),
        ({"id": "a", "action": "strat"}, "Did you mean start"),
        ({"id": "a", "action": "float", "value_m": float("nan")}, "finite"),
    ],
)
def test_a_bad_command_is_refused_and_leaves_its_id_free(route, fields, says):
    answer = route.ask(fields)
    assert (answer["id"], answer["ok"]) == ("a", False)
    assert says in answer["error"]
    assert route.ask(START) == ack("a")


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)
NEARLY_COMMANDS = st.fixed_dictionaries(
    {"action": st.sampled_from(["stop", "set", "float"]) | ANYTHING},
    optional=dict.fromkeys(("id", "expires", "note", "unit", "key", "value", "value_m"), ANYTHING),
)


def test_any_bytes_are_answered_and_stored_and_any_stop_among_them_acts(tmp_path):
    with route_in(tmp_path) as route:

        @given(st.binary() | NEARLY_COMMANDS.map(lambda fields: json.dumps(fields).encode()))
        def check(payload):
            route.acks.clear()
            route.acted.clear()
            fields, refusal = decode_command(payload)
            assert encode((route.ask(fields, "x", refusal), route.acted))
            assert route.actions == ["stop"] or not payload.startswith(b'{"action": "stop"')
            assert route.store.commit(sync=False)

        check()
        for payload in (b"[" * 4000, b"[" * 900 + b"]" * 900, b'{"id":"\\ud800"}', b"1" * 5000):
            check.hypothesis.inner_test(payload)
        check.hypothesis.inner_test(b'{"action": "stop", "id": "\\ud800", "note": "\\ud800"}')


@pytest.mark.parametrize(
    ("payload", "unit", "ignored"),
    [
        (b'{"action": "stop", "unit": "Filter"}', None, "unit"),
        (b'{"action": " STOP", "unit": "column"}', "column", None),
        (b'{"action": "stop", "expires": "2001-01-01T00:00:00Z"}', None, None),
        (b'{"action": "stop", "expires": 5, "id": [1]}', None, "id, expires"),
        (b'{"action": "stop", "id": "%s"}' % (b"i" * 129), None, "id"),
        (b'{"note": "%s", "action": "stop", "unit": "column"}' % (b"n" * 99_000), "column", "note"),
        (b'{"action": "stop", "note": "tr\xfcb\n", "level": NaN}\0', None, None),
        (b'{"action": "stop", "unit": "column", "note": "a 2" hose burst"}', None, None),
    ],
    ids=range(8),
)
def test_a_stop_acts_whatever_is_wrong_with_its_fields(route, payload, unit, ignored):
    fields, refusal = decode_command(payload)
    answer = route.ask(fields, "mqtt", refusal)
    assert [(type(command), command.unit) for command in route.acted] == [(Stop, unit)]
    assert answer["ok"]
    assert answer.get("warning", "").endswith(f"faulty: {ignored}.") == bool(ignored)


def test_a_faulty_command_that_only_mentions_a_stop_is_not_one():
    payload = b'{"action": "start", "then": {"action": "stop"}, "level": NaN}'
    assert "not valid JSON" in decode_command(payload)[1]


def test_a_stop_acts_every_time_that_its_id_is_sent(route):
    for _ in range(3):
        route.ask({"action": "start"})
        answer = route.ask({"id": "button", "action": "stop"})
    assert route.actions == ["start", "stop"] * 3
    assert answer == ack("button") | {"repeated": True}


def test_a_second_stop_is_not_merged_with_one_that_a_start_has_followed(route):
    for action in ("stop", "start", "stop"):
        route.submit({"id": action, "action": action})
    route.drain()
    assert route.actions == ["stop", "stop"]


@pytest.mark.parametrize("fields", ENERGISING, ids=lambda fields: fields["action"])
def test_a_stop_cancels_what_energises_wherever_it_waits(route, fields):
    assert len(ENERGISING) == sum(kind.effect is Effect.ENERGISES for kind in ACTIONS.values())
    still_on_its_way = route.request(fields)
    for _ in range(6):  # four reach the tick, and two are queued
        route.submit(fields)
    route.submit({"action": "reset"})
    route.submit({"action": "stop", "unit": "column"}, "page")
    route.dispatcher.take(still_on_its_way)
    route.drain()
    assert route.actions == ["stop", "reset"]
    assert sum("overtook" in str(answer["error"]) for answer in route.acks) == 7
    assert route.ask(fields)["ok"]


@pytest.mark.parametrize("action", ["stop", "hold"])
@pytest.mark.parametrize(
    "flood",
    [
        {"action": "start"},
        {"action": "nonsense"},
        {"action": "stop", "unit": "column"},
        {"action": "hold"},
        {"action": "hold", "expires": "2001-01-01T00:00:00Z"},
    ],
)
def test_a_flood_is_answered_bounded_and_holds_back_no_stop_or_hold(tmp_path, flood, action):
    with route_in(tmp_path) as route:
        for number in range(600):
            route.submit(flood | {"id": number})
        route.submit({"id": "real", "action": action})
        assert len(route.tickets) <= 5
        assert "command_flood" in route.dispatcher.problems()
        route.tick()
        assert ack("real") in route.acks
        route.drain()
    assert (route.actions[-1], route.acted[-1].unit) == (action, None)
    assert sorted(str(answer["id"]) for answer in route.acks) == sorted(
        [*map(str, range(600)), "real"]
    )
    assert len(History(tmp_path).commands()) <= 201


def test_a_flood_over_mqtt_does_not_hold_up_the_page(route):
    for number in range(100):
        route.submit({"id": number, "action": "reset"})
    route.submit({"id": "page", "action": "reset"}, "page")
    route.drain()
    assert route.acted[4].id == "page"


@pytest.mark.parametrize("action", ["start", "stop", "hold"])
def test_a_repeat_that_arrives_before_the_answer_waits_for_it(route, action):
    for _ in range(3):
        route.submit({"id": "a", "action": action})
    route.drain()
    assert route.actions == [action]
    assert [answer["ok"] for answer in route.acks] == [True] * 3


def test_acks_find_their_senders_in_any_order(route):
    route.submit({"id": 1, "action": "start"})
    route.submit({"id": 2, "action": "stop"})
    route.tick(order=reversed)
    assert [(answer["id"], answer["ok"]) for answer in route.acks] == [(2, True), (1, False)]


@pytest.mark.parametrize(
    ("stall_s", "more", "says"),
    [(11, {}, "waited too long"), (4, {"expires": timestamp(NOW_S + 3)}, "expired")],
)
def test_after_a_stall_only_the_stop_acts(route, stall_s, more, says):
    route.submit({"action": "stop"} | more)
    for action in ["start", "reset"] * 3:
        route.submit({"action": action} | more)
    route.now_s += stall_s
    route.drain()
    assert route.actions == ["stop"]
    assert sum(says in str(answer["error"]) for answer in route.acks) == 6


def test_a_clock_far_behind_is_an_alarm_through_restarts_and_judges_no_expiry(tmp_path):
    with route_in(tmp_path) as route:
        route.clock.advance(NOW_S + DAY_S, None)
    yesterday = {"expires": timestamp(NOW_S + 3600)}
    for _ in range(2):
        with route_in(tmp_path) as route:
            route.store.append("event", event(wall_s=NOW_S))
            route.clock.advance(NOW_S, {"alarms": [{"alarm": "clock", "acknowledged": False}]})
            assert timestamp(NOW_S + DAY_S) in route.clock.problems(NOW_S)["clock"]
            assert "cannot be judged" in route.ask({"action": "start"} | yesterday)["error"]
            for fields in ({"action": "hold"} | yesterday, {"action": "start"}):
                assert route.ask(fields)["ok"]
            assert route.clock.problems(NOW_S + DAY_S - 60) == {}


def test_a_clock_note_of_version_1_is_read(tmp_path):
    """That store has no rows, so only its note can tell of the later time."""
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "clock-1", tmp_path / "state")
    with route_in(folder) as route:
        assert "has seen 2027-01-16T08:00:00.500Z" in route.clock.problems(NOW_S)["clock"]
        assert route.store.problems == {}


def test_a_store_that_once_saw_a_wrong_future_is_no_dead_end(tmp_path):
    with contextlib.closing(Store(tmp_path, Storage())) as store:
        store.append("event", event(wall_s=NOW_S + 900 * DAY_S))
    with route_in(tmp_path) as route:
        route.clock.advance(NOW_S, {"alarms": [{"alarm": "clock", "acknowledged": True}]})
        assert route.clock.problems(NOW_S)
    with route_in(tmp_path) as route:
        assert route.ask(START | {"expires": timestamp(NOW_S + 60)})["ok"]
