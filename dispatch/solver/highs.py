"""The solver behind every LP and MILP."""

from typing import Any

import highspy

# Options for small models, on which HiGHS spends longer on its heuristics than on branching.
NO_HEURISTICS = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
}


def new_solver(**options: float | str) -> Any:
    """A silent HiGHS that keeps to one core."""
    highs = highspy.Highs()
    # `threads` is left alone: HiGHS fails if two of its users in one process disagree on it.
    for name, value in {"output_flag": False, "parallel": "off", **options}.items():
        highs.setOptionValue(name, value)
    return highs
