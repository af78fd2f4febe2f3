"""The `jaxpa` command: a thin layer over the library."""

import os
import sys
from collections.abc import Sequence

from .arguments import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exits with 0 on success, 2 on bad input and 130 on Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    options = parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # an old console may lack ± or a user's letters
    try:
        from .commands import execute  # after parsing, so that --help need not wait for JAX

        return execute(options, arguments)
    except KeyboardInterrupt:
        resumes = "; the same command resumes it" if getattr(options, "checkpoint", None) else ""
        print(f"jaxpa: interrupted{resumes}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
