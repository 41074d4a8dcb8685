"""Fault diagnosis after each cycle."""

from collections.abc import Generator, Mapping
from typing import Any

from control.cycle.trace import CycleTrace
from firmware_py.catalogue import Catalogue
from firmware_py.config import Config
from firmware_py.core.annunciator import Annunciator
from firmware_py.errors import Refused


class Doctor:
    def __init__(
        self, config: Config, say: Annunciator, memories: Mapping[str, Any], catalogue: Catalogue
    ) -> None:
        self.config = config
        self._catalogue = catalogue
        self._cycle: int | None = None

    def review(
        self, trace: CycleTrace, summary: Mapping[str, Any]
    ) -> Generator[None, None, dict[str, Any]]:
        yield
        self._cycle = trace.number
        return {"diagnosis": [], "health": "not_judged", "symptoms": [], "question": None}

    def confirm(self, cycle: int, fault: str) -> None:
        raise Refused(f"Cycle {cycle} has not been diagnosed.")

    def answer(self, cycle: int, symptom: str, present: bool) -> None:
        raise Refused(f"Cycle {cycle} has not been diagnosed.")

    def replace_part(self, part: str) -> None:
        if part not in self._catalogue.parts:
            raise Refused(f"{part!r} is not a part.")

    def overview(self) -> dict[str, Any]:
        return {
            "health": "not_judged",
            "cycle": self._cycle,
            "learnt_cycles": 0,
            "needed_cycles": 10,
            "faults": [],
            "symptoms": [],
            "question": None,
            "confirmed": None,
            "parts": [],
            "cloth_due": None,
            "confirmable": [{"fault": name, "title": name} for name in self._catalogue.faults],
        }
