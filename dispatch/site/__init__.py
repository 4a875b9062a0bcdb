"""The description of a water system. `schema` defines it, and `load` reads and checks it."""
