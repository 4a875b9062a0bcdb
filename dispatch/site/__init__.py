"""The description of a water system, its checks, and its import from EPANET."""
