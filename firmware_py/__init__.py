"""filterctl's firmware. `Bench` is its Python interface; the other modules are internal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from firmware_py.bench import Bench
    from firmware_py.errors import InputError

__all__ = ["Bench", "InputError"]
__version__ = "0.1.0"


def __getattr__(name: str) -> object:
    # Imported late, so that the uplink process never pays for numpy.
    if name == "Bench":
        from firmware_py.environment import require_own_control

        require_own_control()
        from firmware_py.bench import Bench

        return Bench
    if name == "InputError":
        from firmware_py.errors import InputError

        return InputError
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
