"""Rotas for intermittent supply: by a MILP, or on an .inp site by a search in EPANET."""
