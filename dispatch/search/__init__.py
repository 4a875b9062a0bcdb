"""Finding the best schedule. The MILP proposes one, and a replay judges it.

`milp.py` plans a mass-balance model, and `local_search.py` an .inp site.
"""
