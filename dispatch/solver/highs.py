"""The solver behind every LP and MILP."""

from typing import Any

import highspy


def new_solver(**options: float | str) -> Any:
    """A silent HiGHS that keeps to one core."""
    highs = highspy.Highs()
    # `threads` is left alone: HiGHS fails if two of its users in one process disagree on it.
    for name, value in {"output_flag": False, "parallel": "off", **options}.items():
        highs.setOptionValue(name, value)
    return highs
