"""Reading EPANET .inp files."""
