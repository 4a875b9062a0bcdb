"""The simulator of a mass-balance model. It shares no equation with the MILP."""
