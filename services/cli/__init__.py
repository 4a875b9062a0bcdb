"""The `clearwell` command. Solver processes import this module again, so it stays light."""

import gc
import os
import sys
import time


def main() -> None:
    # The process has not waited for anything yet, so its CPU time equals its age.
    began = time.monotonic() - time.process_time()
    # The matrices are small, so a thread pool would only take a core from the search.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from services.cli.app import run

    code = run(sys.argv[1:], began)
    gc.freeze()  # skips a slow garbage collection at exit
    sys.exit(code)
