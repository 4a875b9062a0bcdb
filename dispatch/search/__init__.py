"""Finding the best schedule. The MILP proposes one, and a replay judges it.

`milp.py` plans a mass-balance model, and `network.py` an .inp site.
"""
