"""A check that the package named `control` is ours: python-control has the same name."""

from importlib.util import find_spec
from pathlib import Path

from firmware_py.errors import Failure


def require_own_control() -> None:
    spec = find_spec("control")
    folder = Path(spec.origin).parent if spec and spec.origin else None
    if folder is None or not (folder / "filtration").is_dir() or (folder / "xferfcn.py").exists():
        raise Failure(
            f"The Python package 'control' ({folder or 'not found'}) is not filterctl's: "
            "python-control has the same name. Install filterctl in a virtual environment "
            "of its own."
        )
