"""A progress bar for long work, shown only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WORTH_SHOWING_ROWS = 50_000


@contextmanager
def progress_bar(title: str, rows: int) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the share that is done, from 0 to 1."""
    if rows < _WORTH_SHOWING_ROWS or not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task(escape(title), total=1)
        yield lambda share: progress.update(task, completed=share)
