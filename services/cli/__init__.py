"""The `clearwell` command. Solver processes import this module again, so it stays light."""

import gc
import os
import sys
import time


def main() -> None:
    # So far the process has done nothing but compute, so its CPU time is its age.
    began = time.monotonic() - time.process_time()
    # Our matrices are small, and a pool of threads would only take a core from the search.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from services.cli.app import run

    code = run(sys.argv[1:], began)
    gc.freeze()  # or the exit waits for a last search for garbage
    sys.exit(code)
