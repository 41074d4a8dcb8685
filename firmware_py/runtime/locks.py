"""One controller at a time. The kernel drops these locks when their holder dies."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from firmware_py.errors import Failure

_ORPHAN_WAIT_S = 8.0
_DYING_WAIT_S = 0.3


@contextlib.contextmanager
def sole_controller(config_path: Path, state_dir: Path) -> Iterator[None]:
    """Locks the config and the state's folder, which works on a read-only disk too. Either alone
    would not do: an editor replaces the file, and the folder may be impossible to make."""
    with contextlib.ExitStack() as held:
        for path in (config_path, state_dir):
            if not _lock(path, held, _DYING_WAIT_S):
                raise Failure(
                    f"{path}: another filterctl is already running on it. Stop that one first "
                    "(systemctl stop filterctl), which also makes its outputs safe."
                )
        # The uplink of a controller that was killed is still making the outputs safe.
        with contextlib.ExitStack() as briefly:
            _lock(state_dir / "uplink.lock", briefly, _ORPHAN_WAIT_S)
        yield


def _lock(path: Path, held: contextlib.ExitStack, wait_s: float) -> bool:
    """False only if another process holds it."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return True
    held.callback(os.close, descriptor)
    deadline_s = time.monotonic() + wait_s
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline_s:
                return False
            time.sleep(0.02)
            continue
        except OSError:  # a file system without locks
            pass
        return True
