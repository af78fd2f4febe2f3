"""Printing and writing the report, when a reader has left or a disk is full."""

import contextlib
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

from ..core.atomic import replacing
from ..core.errors import InputError


def show(text: str, stream: TextIO) -> None:
    """A reader may leave early, as `head` does. Any other failure is an error."""
    try:
        print(text, file=stream, flush=True)
    except OSError as error:
        # What is left in the buffer would fail again when Python exits.
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        if not isinstance(error, BrokenPipeError):
            raise InputError(f"cannot write the output: {error.strerror}; send it somewhere else") from None


def save_report(name: str, write: Callable[[Path], None]) -> None:
    """An earlier report stays until `write` has made the whole of the new one."""
    path = Path(name).resolve()
    if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
        write(Path(name))  # it can be written to, but not replaced
        return
    try:
        with replacing(path) as partial:
            try:
                write(partial)
            except InputError as error:
                raise InputError(str(error).replace(str(partial), name)) from None
            if path.exists():
                shutil.copymode(path, partial)
    except OSError as error:
        raise InputError(f"cannot write the report {name}: {error.strerror}; choose another path") from None
