"""What the diagnosis adds to the `cycle` message, beside `diagnosis` itself."""

from typing import Literal, TypedDict

Health = Literal["learning", "healthy", "unexplained", "fault", "not_judged"]


class SeenSymptom(TypedDict):
    symptom: str
    text: str


class Question(TypedDict):
    cycle: int
    symptom: str
    text: str


class DiagnosisFields(TypedDict, total=False):
    health: Health
    symptoms: list[SeenSymptom]
    """Each `symptom` that was seen, with its `text`."""
    question: Question | None
    """The `cycle`, `symptom` and `text` of what the diagnosis asks."""
    cloth_due_cycles: int | None
    """Cycles until the cloth should be replaced."""
