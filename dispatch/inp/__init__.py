"""The reader of EPANET .inp files: their text, and the open toolkit project."""
