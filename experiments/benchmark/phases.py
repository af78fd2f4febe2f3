"""`python phases.py FILE ARGUMENT ...` runs the command, and writes to FILE where its time went.

It looks at the main thread's stack a hundred times a second, so the package needs no hooks, and any version will do.
"""

import collections
import json
import re
import runpy
import sys
import threading
import time
import traceback

# The first that matches any frame, as "file:function", gets the time.
PATTERNS = {
    "import jax": r"/jax/__init__\.py:<module>",
    "importing": r"<frozen importlib",
    "compiling": r"_src/compiler\.py|xla/stored\.py:read|xla/programs\.py:__call__\n.*concurrent/futures",
    "tracing": r"xla/programs\.py:_begin|partial_eval\.py|interpreters/mlir\.py",
    "warm-up": r"analysis/settling\.py:settled",
    "main pass": r"analysis/answer\.py:__init__|optimization/\w+\.py:search|analysis/exact\.py:solve",
    "checks": r"",  # with reading the file, planning and printing
}


def _phase(frame) -> str:
    inward = [each.f_code for each, _ in traceback.walk_stack(frame)][::-1]
    stack = "\n".join(f"{code.co_filename}:{code.co_name}" for code in inward)
    return next(name for name, pattern in PATTERNS.items() if re.search(pattern, stack))


def main() -> None:
    seconds, ended, thread = collections.Counter(), threading.Event(), threading.get_ident()

    def watch() -> None:
        last = time.perf_counter()
        while not ended.wait(0.01):
            seconds[_phase(sys._current_frames()[thread])] += (now := time.perf_counter()) - last
            last = now

    watcher, file = threading.Thread(target=watch), sys.argv.pop(1)
    watcher.start()
    try:
        runpy.run_module("jaxpa", run_name="__main__")
    finally:
        ended.set()
        watcher.join()
        with open(file, "w") as out:
            json.dump({"package": sys.modules["jaxpa"].__path__[0], "seconds": seconds}, out)


if __name__ == "__main__":
    main()
