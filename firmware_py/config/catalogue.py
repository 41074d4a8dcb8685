"""The faults, symptoms and parts: the shipped file, with a site's own laid over it."""

import functools
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, field

from control.cycle.stages import STAGES
from control.diagnosis.catalogue import NO_FAULT, TELLING, Catalogue, Fault, Part, Pattern, Symptom
from control.diagnosis.features import FEATURES, FLAGS, Feature
from firmware_py.config import Config
from firmware_py.config.toml import convert, nearest, parse_toml, read_text
from firmware_py.errors import InputError
from firmware_py.signals import unit_of
from hal.table import Fraction, NonNegative, Positive, Table

__all__ = ["Catalogue", "load_catalogue"]

_SHIPPED = Path(__file__).with_name("catalogue.toml")
_NAME = re.compile(r"[\w-]{1,64}")
MOST = {"symptoms": 150, "faults": 50, "parts": 50, "patterns": 150}
"""A diagnosis must fit between two ticks."""
_ALLOWED, _RARELY = 0.3, 0.05
_Text = Annotated[str, Meta(min_length=1, max_length=500)]


class _Part(Table, frozen=True, kw_only=True):
    title: _Text | None = None
    """Its name on the page."""
    life_cycles: Annotated[int, Meta(ge=1, le=10**9)]
    """Its mean life."""
    signals: tuple[str, ...] = ()
    """If given, the page lists the part only at a site with one of these inputs or outputs."""


class _Symptom(Table, frozen=True, kw_only=True):
    text: _Text
    """The evidence, as a sentence."""
    features: tuple[str, ...] = ()
    """Built-in features, as the shipped file uses them. Give this, `signal` or `question`."""
    signal: str | None = None
    """An input, whose mean over the second half of `stage` is judged."""
    stage: str | None = None
    spread: Annotated[float, Meta(ge=1e-9, le=1e12)] | None = None
    """The least scatter of `signal` from cycle to cycle."""
    direction: Literal["high", "low", "either"] = "either"
    at_least: NonNegative = 0
    """The smallest change that counts: in the signal's unit, or as a share where the evidence is a
    percentage."""
    alone: bool = True
    """False if it only helps to tell faults apart, and never makes a cycle suspect."""
    question: _Text | None = None
    """What to ask an operator."""

    def __post_init__(self) -> None:
        if sum(map(bool, (self.features, self.signal, self.question))) != 1:
            raise ValueError("needs one source. Give exactly one of features, signal or question.")
        if len({self.signal is None, self.stage is None, self.spread is None}) > 1:
            raise ValueError(
                "signal, stage and spread go together. Give the input, the stage in which it is "
                "read, and its ordinary scatter from cycle to cycle."
            )


class _Pattern(Table, frozen=True, kw_only=True):
    expects: dict[str, Fraction] = field(default_factory=dict)
    """With the next two, added to the fault's own."""
    allows: tuple[str, ...] = ()
    rarely: tuple[str, ...] = ()
    weight: Annotated[Positive, Meta(le=1000)] = 1
    """How common this way is."""


class _Fault(Table, frozen=True, kw_only=True):
    title: _Text | None = None
    action: _Text
    """What the operator should do."""
    per_1000_cycles: Annotated[Positive, Meta(le=1000)] = 2
    """Its prior rate."""
    part: str | None = None
    """The part whose age counts."""
    may_be_new_feed: bool = False
    """A lasting case may become normal."""
    first_after: tuple[str, ...] = ()
    """Symptoms of trips after which it is ranked first."""
    enabled: bool = True
    """False removes a shipped fault."""
    expects: dict[str, Fraction] = field(default_factory=dict)
    """Each symptom's chance. At least one must be 0.8 or more, and the fault is considered when
    such a one is present."""
    allows: tuple[str, ...] = ()
    """Side effects, taken at a chance of 0.3."""
    rarely: tuple[str, ...] = ()
    """Side effects, taken at 0.05. Any other symptom has 0.01."""
    patterns: dict[str, _Pattern] = field(default_factory=dict)
    """By name: each way in which it shows."""


class CatalogueFile(Table, frozen=True, kw_only=True):
    version: Literal[1]
    """A site's file may leave it out, and any other key that the shipped file has."""
    parts: dict[str, _Part]
    symptoms: dict[str, _Symptom]
    groups: dict[str, tuple[str, ...]]
    """By name: a list of symptoms, for `allows` and `rarely`."""
    faults: dict[str, _Fault]


def load_catalogue(config: Config) -> Catalogue:
    """Raises InputError, naming the site's file, its table and the remedy."""
    document, tables = _shipped()
    path = config.diagnosis.catalogue
    if path is not None:
        tables = convert(
            _laid_over(document, parse_toml(read_text(path), path)), CatalogueFile, path
        )
    try:
        return _build(tables, config.inputs)
    except ValueError as error:
        raise InputError(f"{path or _SHIPPED}: {error}") from None


@functools.cache
def _shipped() -> tuple[dict[str, Any], CatalogueFile]:
    document = parse_toml(read_text(_SHIPPED), _SHIPPED)
    return document, convert(document, CatalogueFile, _SHIPPED)


def _laid_over(shipped: dict[str, Any], site: dict[str, Any]) -> dict[str, Any]:
    """Tables merge key by key; anything else is replaced."""
    merged = dict(shipped)
    for key, value in site.items():
        both = isinstance(value, dict) and isinstance(shipped.get(key), dict)
        merged[key] = _laid_over(shipped[key], value) if both else value
    return merged


def _known(where: str, names: Iterable[str], known: Collection[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"{where}: {name!r:.80} is not {what}. {nearest(name, known)}")


def _check_names(tables: CatalogueFile) -> None:
    named: dict[str, list[str]] = {
        "symptoms": list(tables.symptoms),
        "faults": list(tables.faults),
        "parts": list(tables.parts),
        "patterns": [name for fault in tables.faults.values() for name in fault.patterns],
    }
    for kind, names in named.items():
        if len(names) > MOST[kind]:
            raise ValueError(f"there are more than {MOST[kind]} {kind} in all. Remove some.")
        for name in names:
            if not _NAME.fullmatch(name):
                raise ValueError(
                    f"{name!r:.80} cannot name one of the {kind}. Use up to 64 letters, digits, "
                    "_ and -."
                )
    for name, members in tables.groups.items():
        _known(f"[groups] {name}", members, tables.symptoms, "a symptom")


def _build(tables: CatalogueFile, inputs: Collection[str]) -> Catalogue:
    _check_names(tables)
    features = dict(FEATURES)
    symptoms = {}
    for name, symptom in tables.symptoms.items():
        where, sources = f"[symptoms.{name}]", symptom.features
        _known(f"{where} features", sources, [*FEATURES, *FLAGS], "a feature")
        if symptom.signal and symptom.stage is not None and symptom.spread:
            _known(f"{where} signal", [symptom.signal], inputs, "in the config's [inputs]")
            _known(f"{where} stage", [symptom.stage], STAGES, "a stage")
            sources = (f"{symptom.signal}@{symptom.stage}",)
            features[sources[0]] = Feature(symptom.spread, unit=unit_of(symptom.signal))
        direction = {"high": 1, "low": -1, "either": 0}[symptom.direction]
        symptoms[name] = Symptom(
            symptom.text, sources, direction, symptom.at_least, symptom.alone, symptom.question
        )
    faults = {
        name: _fault(name, fault, tables)
        for name, fault in tables.faults.items()
        if fault.enabled or name == NO_FAULT
    }
    parts = {
        name: Part(p.title or name, p.life_cycles, p.signals) for name, p in tables.parts.items()
    }
    return Catalogue(symptoms, faults, parts, features)


def _fault(name: str, fault: _Fault, tables: CatalogueFile) -> Fault:
    _known(f"[faults.{name}] part", [fault.part] if fault.part else [], tables.parts, "a part")
    _known(f"[faults.{name}] first_after", fault.first_after, tables.symptoms, "a symptom")
    ways = {f"[faults.{name}.patterns.{key}]": each for key, each in fault.patterns.items()}
    sources: dict[str, _Fault | _Pattern] = {f"[faults.{name}]": fault, **ways}
    for where, source in sources.items():
        _known(f"{where} expects", source.expects, tables.symptoms, "a symptom")
        known = [*tables.symptoms, *tables.groups]
        for key, names in (("allows", source.allows), ("rarely", source.rarely)):
            _known(f"{where} {key}", names, known, "a symptom or a group")

    def members(*names: str) -> frozenset[str]:
        return frozenset().union(*(tables.groups.get(each, (each,)) for each in names))

    patterns = []
    for where, way in (ways or {f"[faults.{name}]": _Pattern()}).items():
        expects = fault.expects | way.expects
        if max(expects.values(), default=0) < TELLING:
            raise ValueError(
                f"{where} could never be diagnosed. In expects, give at least one symptom a "
                f"chance of {TELLING:g} or more."
            )
        rarely, allows = members(*fault.rarely, *way.rarely), members(*fault.allows, *way.allows)
        tolerates = dict.fromkeys(sorted(rarely), _RARELY) | dict.fromkeys(sorted(allows), _ALLOWED)
        patterns.append(Pattern(expects, tolerates, way.weight))
    return Fault(
        fault.title or name,
        fault.action,
        fault.per_1000_cycles,
        tuple(patterns),
        fault.part,
        fault.may_be_new_feed,
        fault.first_after,
    )
