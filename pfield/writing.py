"""Write files atomically, and overwrite an existing file only when asked to."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from pfield.errors import PfieldError


def check_target(path: str | PathLike[str], overwrite: bool) -> Path:
    """Raise an error if the path cannot be written. Call it before long work, to fail early."""
    target = Path(path)
    if target.is_dir():
        raise PfieldError(f"{target} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise PfieldError(f"{target}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise PfieldError(f"{target} is not an ordinary file. Give the name of one.")
    if target.exists() and not overwrite:
        raise PfieldError(f"{target} exists. Choose another name, or overwrite it (--overwrite).")
    return target


@contextmanager
def replacing(path: str | PathLike[str], overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path to write to, and move it to `path` when the block succeeds."""
    target = check_target(path, overwrite).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, check_target(target, overwrite))
    except OSError as error:
        raise PfieldError(f"{path}: cannot be written: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | PathLike[str], text: str, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")
