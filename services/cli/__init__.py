"""The `clearwell` command. Solver processes import this module again, so it imports nothing."""

import sys
import time

IMPORTED_AT = time.monotonic()


def main() -> None:
    from services.cli.app import run

    sys.exit(run(sys.argv[1:]))
