"""The dispatch MILP, written in Pyomo. Start at `build.py`; docs/model.md has the notation."""
