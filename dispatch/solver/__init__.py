"""Solving Pyomo models with HiGHS: hot starts, lexicographic ranks and rounding. See `milp.py`."""
