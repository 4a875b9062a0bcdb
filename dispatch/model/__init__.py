"""The dispatch MILP, a constraint family a file."""
