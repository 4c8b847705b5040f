"""The command line: arguments in, progress and messages out."""

import atexit
import gc
import os
import sys

from wdn_rmpc.cli.commands import app
from wdn_rmpc.errors import InputError, RunError

GARBAGE_THRESHOLD = 1_000_000  # new objects between two searches; Python's own is 700


def main() -> None:
    """Exits with 2 on bad input, 1 if a run failed, and 130 on Ctrl-C."""
    # The matrices are small, and the cores go to whole runs.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # The libraries' many objects live to the end, so searching them for garbage is wasted, on import and on exit.
    gc.set_threshold(GARBAGE_THRESHOLD)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # an ID may hold letters that the terminal lacks
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="wdn-rmpc")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
