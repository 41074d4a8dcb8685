"""The optimiser in the tick: stage times, moisture, feed types, production and advice."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

from control.cycle.signals import SLURRY_DENSITY, Values
from control.cycle.trace import CycleTrace
from control.optimiser.cakes import CakeRecord
from control.optimiser.cycle_balance import CycleBalance, weigh
from control.optimiser.feed_features import FeedMeasures, measure_feed
from control.optimiser.production import stage_power_kw
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.core.memory import Memory
from firmware_py.core.optimiser.feed import FeedAdvice
from firmware_py.core.optimiser.figures import CakeList, Production, feed_totals
from firmware_py.core.optimiser.laboratory import MoistureEntries, MoistureEntry
from firmware_py.core.optimiser.memory import FeedTypeMemory, stored_recipes
from firmware_py.core.optimiser.planner import Planner, configured_s
from firmware_py.core.optimiser.slurry import cake_liquid_l, target_gain_kg
from firmware_py.core.optimiser.wording import doubt_reason
from firmware_py.errors import Refused
from firmware_py.protocol.commands import AcceptAdvice, Moisture
from firmware_py.protocol.messages import Payload

_WAIT_FOR_CAKE_SHARE = 0.5
"""Of the first timed stage: how long to wait for the feed's identification."""


@dataclass
class _Running:
    """The cycle that has not been reviewed yet."""

    number: int
    planner: Planner
    feed: FeedMeasures | None = None
    kind: FeedTypeMemory | None = None
    times_s: dict[str, float] = field(default_factory=dict)
    """The optimiser's. They belong together, so they are fixed once the first stage is over."""
    trimmed: bool = False
    interrupted: bool = False
    """Before its feed was recognised, so it runs the configured times."""


class OptimiserService:
    def __init__(self, config: Config, events: Annunciator, memory: Memory) -> None:
        self._events, self._memory = events, memory
        self._planners = {
            recipe: Planner(config, events, memory, recipe)
            for recipe in (None, *stored_recipes(memory))
        }
        self._planner = self._planners[None]
        self._planner.reconfigure(config)
        self._cakes = CakeList(
            (cake, planner.number(kind))
            for planner, kind in self._feed_types()
            for cake in kind.model.cakes
        )
        self._entries = MoistureEntries(memory)
        self._production = Production(memory)
        self._first_stage = next(iter(config.timed_stages), None)
        self._last_stage = next(reversed(configured_s(config)), None)
        self._feed = FeedAdvice(events)
        self._running: _Running | None = None

    @property
    def config(self) -> Config:
        return self._planner.config

    def reconfigure(self, config: Config, recipe: str | None) -> None:
        """The named recipe now in force, and the config with that recipe laid over it."""
        if recipe not in self._planners:
            self._planners[recipe] = Planner(config, self._events, self._memory, recipe)
        self._planner = self._planners[recipe]
        self._planner.reconfigure(config)

    def operator_set(self, key: str) -> None:
        """A time that is set overrides the optimiser's, even if the config had it already."""
        stage, _, name = key.partition(".")
        if name == "time_s" and stage in configured_s(self.config):
            self._planner.hold([stage])
            if running := self._running:
                running.times_s = {s: t for s, t in running.times_s.items() if s != stage}

    def feed_target_gain_kg(self, values: Values) -> float | None:
        return target_gain_kg(self.config, values.get(SLURRY_DENSITY))

    def cake_liquid_l(self, trace: CycleTrace, totals: Values) -> float | None:
        """What the cake holds at these totals, between its feed and its wash."""
        fed = feed_totals(trace)
        solids_kg = self._production.fed_solids_kg(self.config, trace, fed)
        return cake_liquid_l(self.config, solids_kg, fed, totals)

    def stage_time_s(self, stage: str, trace: CycleTrace) -> float | None:
        """None for a stage that only a PLC knows of."""
        if (table := self.config.timed_stages.get(stage)) is None:
            return None
        time_s = table.time_s
        running, first = self._cycle(trace), stage == self._first_stage
        elapsed_s = trace.stages[stage].duration_s
        if running.feed is None:
            running.interrupted = trace.interrupted or "feed" not in trace.stages
            waited = trace.cake or not first or elapsed_s > _WAIT_FOR_CAKE_SHARE * time_s
            if waited and not running.interrupted:
                self._recognise(running, trace)
                first = True
        if first and running.kind:
            times_s = running.kind.recipe.times_s
            if not running.times_s or times_s.get(stage, time_s) >= elapsed_s:
                running.times_s = times_s
        if not running.trimmed and stage == self._last_stage and not first:
            running.trimmed = True
            running.times_s = running.planner.trimmed_s(running.kind, running.times_s, running.feed)
        return running.times_s.get(stage, time_s)

    def step(self) -> None:
        self._planner.step()

    def review(self, trace: CycleTrace) -> Generator[None, None, dict[str, Any]]:
        running = self._cycle(trace)
        planner, feed = running.planner, trace.stages.get("feed")
        memory, config = planner.memory, planner.config
        fed = feed and feed.ended_by not in ("stop", "trip") and not trace.interrupted
        if fed and running.feed is None:
            self._recognise(running, trace)
            yield
        power_kw = stage_power_kw(trace)
        cake, kind, balance, estimate_pct = None, running.kind, CycleBalance(), None
        if trace.whole and running.feed is not None:
            if kind is None:
                slot = memory.feed_map.grow(running.feed.features)
                kind = running.kind = memory.new_type(slot, trace.number)
                planner.reconsider(slot)
            memory.feed_map.train(kind.slot, running.feed.features)
            balance = yield from weigh(trace, kind.model.normal.sources)
            yield from planner.settle(kind)
            cake, estimate_pct = planner.learn(kind, trace, balance, power_kw, running.feed)
            memory.last_slot = kind.slot
            if config.optimiser and (not cake or cake.verdict == "sound"):
                self._feed.review(config, trace, power_kw)
            yield
        memory.last_cycle = trace.number
        memory.save_site()
        if self._running is running:
            self._running = None
        number = planner.number(kind)
        familiar = kind is None or number is not None
        fields = self._production.fields(config, trace, balance, power_kw, estimate_pct, familiar)
        advice = kind.recipe.advice if kind and not trace.interrupted else None
        fields["feed_type"] = number
        fields["cracked"] = cake is not None and cake.verdict == "cracked"
        fields["advice"] = advice.reason if advice else None
        self._cakes.add(trace.number, fields)
        if (result_pct := self._entries.result_pct(trace.number)) is not None:
            self._file(trace.number, result_pct)
        return dict(fields)

    def execute(self, command: Moisture | AcceptAdvice) -> Payload | None:
        """What it returns is added to the `ack`."""
        if isinstance(command, Moisture):
            held_back = self.moisture(command.cycle, command.value_pct, command.id)
            return {"held_back": held_back} if held_back else None
        self.accept()
        return None

    def moisture(self, cycle: int, value_pct: float, id: str | int | None = None) -> str | None:
        """Returns why the result is held back, if it is."""
        last = max(planner.memory.last_cycle for planner in self._planners.values())
        running = self._running is not None and self._running.number == cycle
        if not running and not 0 < cycle <= last:
            remedy = f"The last finished cycle is {last}." if last else "No cycle has finished yet."
            raise Refused(f"moisture: cycle {cycle} has made no cake. {remedy}")
        settings = self.config.optimiser
        cakes = [cake for _, kind in self._feed_types() for cake in kind.model.cakes]
        results_pct = [cake.laboratory_pct for cake in cakes if cake.laboratory_pct is not None]
        limit_pct = settings.moisture_limit_pct if settings else None
        self._entries.check(cycle, value_pct, results_pct, limit_pct)
        found = self._find(cycle)
        replaced_pct = found[2].laboratory_pct if found else self._entries.result_pct(cycle)
        name = None if id is None else str(id)
        self._entries.add(MoistureEntry(name, cycle, value_pct, replaced_pct, last))
        self._file(cycle, value_pct)
        message = f"The laboratory found {value_pct:g}% moisture in the cake of cycle {cycle}."
        if settings and not (found or running):
            message += " It is only recorded: that cycle was incomplete, or is too long ago."
        self._events.event("moisture", message, cycle=cycle, value_pct=value_pct)
        if found is None:
            return None
        planner, kind, _ = found
        miss_pct = kind.model.doubted(planner.constraints(kind)).get(cycle)
        return None if miss_pct is None else doubt_reason(cycle, miss_pct)

    def withdraw(self, of: str | int) -> bool:
        """False if no moisture was entered under that id."""
        if (withdrawn := self._entries.withdraw(str(of))) is None:
            return False
        entry, standing_pct = withdrawn
        self._file(entry.cycle, standing_pct)
        if found := self._find(entry.cycle):
            self._drop_estimates(*found[:2], entry.after_cycle)
        message = f"The result of {entry.value_pct:g}% for cycle {entry.cycle} is withdrawn."
        if standing_pct is None:
            self._events.event("moisture", message, cycle=entry.cycle)
        else:
            message += f" That of {standing_pct:g}% stands."
            self._events.event("moisture", message, cycle=entry.cycle, value_pct=standing_pct)
        return True

    def accept(self) -> None:
        kind = self._current()
        advice = kind.recipe.advice if kind else None
        if kind is None or advice is None or not advice.pending:
            raise Refused(f"accept_advice: no advice is waiting. {self._planner.status(kind)}")
        self._planner.accept(kind, advice)
        where = "" if self.config.drives_filter else " Enter these times in the filter's PLC."
        self._events.event("setting", f"Advice accepted: {advice.reason}{where}")

    def published(self) -> dict[str, float | None]:
        kind, last = self._current(), self._production.last
        times_s, advice = (kind.advised_s, kind.recipe.advice) if kind else ({}, None)
        if advice and advice.pending:
            times_s = advice.recipe_s
        return {
            "advice_press_time_s": times_s.get("press"),
            "advice_dry_time_s": times_s.get("dry"),
            "last_moisture_pct": last.moisture_pct,
            "last_dry_solids_kg": last.dry_solids_kg,
        }

    def overview(self) -> dict[str, Any]:
        planner, settings, kind = self._planner, self.config.optimiser, self._current()
        recipe = kind.recipe if kind else None
        advice = recipe.advice if recipe else None
        source = "optimiser" if recipe and recipe.times_s else "configured"
        doubted = [cycles for each in self._planners.values() for cycles in each.doubted.values()]
        return {
            "mode": settings.mode if settings else None,
            "moisture_limit_pct": settings.moisture_limit_pct if settings else None,
            "feed_type": planner.number(kind),
            "recipe_s": self._in_force_s(kind),
            "recipe_source": "operator" if recipe and recipe.held else source,
            "advice": advice and {"feed_type": planner.number(kind), **vars(advice)},
            "pressure_advice": self._feed.pressure,
            "status": planner.status(kind),
            "feed_types": [
                {
                    "feed_type": chain.number,
                    "cycles": chain.cycles,
                    "recipe_s": planner.in_force_s(planner.memory.types[slot]),
                }
                for slot, chain in planner.memory.feed_map.chains.items()
                if chain.number
            ],
            "cakes": self._cakes.rows(set().union(*doubted)),
        }

    def _in_force_s(self, kind: FeedTypeMemory | None) -> dict[str, float]:
        """A cycle that is under way keeps the times that it was given."""
        running, config = self._running, self.config
        times_s = {name: table.time_s for name, table in config.timed_stages.items()}
        if running and config.drives_filter and (running.feed or running.interrupted):
            return times_s | running.times_s
        return times_s | self._planner.in_force_s(kind)

    def _cycle(self, trace: CycleTrace) -> _Running:
        if self._running is None or self._running.number != trace.number:
            planner = self._planners.get(trace.recipe, self._planner)
            self._running = _Running(trace.number, planner)
        return self._running

    def _recognise(self, running: _Running, trace: CycleTrace) -> None:
        memory, slurry = running.planner.memory, self.config.slurry
        running.feed = measure_feed(trace, slurry.compressibility, slurry.filtrate_density_kg_m3)
        slot = memory.feed_map.match(running.feed.features)
        running.kind = None if slot is None else memory.types[slot]

    def _current(self) -> FeedTypeMemory | None:
        running, memory = self._running, self._planner.memory
        if running and running.planner is self._planner and running.feed is not None:
            return running.kind
        return None if memory.last_slot is None else memory.types[memory.last_slot]

    def _feed_types(self) -> Iterator[tuple[Planner, FeedTypeMemory]]:
        for planner in self._planners.values():
            for kind in planner.memory.types.values():
                yield planner, kind

    def _find(self, cycle: int) -> tuple[Planner, FeedTypeMemory, CakeRecord] | None:
        for planner in self._planners.values():
            if found := planner.memory.find(cycle):
                return planner, *found
        return None

    def _drop_estimates(self, planner: Planner, kind: FeedTypeMemory, after_cycle: int) -> None:
        """Those that rested on a withdrawn result."""
        for cake in kind.model.cakes:
            if cake.cycle > after_cycle:
                cake.estimate_pct = None
                planner.memory.save_cake(kind, cake)
                self._cakes.note(cake.cycle, moisture_estimate_pct=None)
                self._production.drop_estimate(cake.cycle)

    def _file(self, cycle: int, value_pct: float | None) -> None:
        self._cakes.note(cycle, moisture_lab_pct=value_pct)
        if found := self._find(cycle):
            planner, kind, cake = found
            cake.laboratory_pct = value_pct
            planner.memory.save_cake(kind, cake)
            planner.reconsider(kind.slot)
