"""Judging a simulated run, apart from the MILP: what it costs, and which limits it breaks."""
