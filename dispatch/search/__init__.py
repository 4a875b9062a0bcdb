"""Finding the best schedule: the MILP proposes, a replay judges."""
