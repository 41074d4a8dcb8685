"""Writing a result to a file, whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from firmware_py.errors import Failure, InputError


def save(path: Path, content: bytes, sources: Iterable[Path]) -> None:
    with replacing(path, sources) as draft:
        draft.write_bytes(content)


@contextmanager
def replacing(path: Path, sources: Iterable[Path]) -> Iterator[Path]:
    """Where to write, so that `path` changes only once the whole is there.

    `sources` are the files that were read, which must not be written over.
    """
    if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path} is an input, and would be lost. Write to another file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it, or choose another.")
    if path.is_symlink() or (path.exists() and not path.is_file()):
        yield path  # such as /dev/stdout, which must not be replaced
        return
    draft = path.with_name(f".filterctl-{os.getpid()}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        raise Failure(f"{path}: {error.strerror}. Check the permissions and the disk.") from None
    finally:
        draft.unlink(missing_ok=True)
