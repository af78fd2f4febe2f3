"""The `jaxpa` command: a thin layer over the library."""

import gc
import sys
from collections.abc import Sequence

from .arguments import parser
from .interrupt import STATUS, exit_on_interrupt


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 2 on bad input or a failed write, and 130 on Ctrl-C."""
    is_the_program = arguments is None  # else the process is the caller's, and not ours to end
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    options = parser().parse_args(arguments)
    resumes = "; the same command resumes it" if getattr(options, "checkpoint", None) else ""
    interrupted = f"jaxpa: interrupted{resumes}"
    if is_the_program:
        exit_on_interrupt(interrupted)
        gc.set_threshold(100_000)  # importing and tracing make many objects, and little garbage
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # an old console may lack ± or a user's letters
    try:
        from .commands import execute  # after parsing, so that --help need not wait for JAX

        return execute(options, arguments)
    except KeyboardInterrupt:
        print(interrupted, file=sys.stderr)
        return STATUS
    finally:
        if is_the_program:
            gc.freeze()  # else Python searches all of JAX for garbage, several times, on its way out
