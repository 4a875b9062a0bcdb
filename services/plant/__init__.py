"""A simulated water system that obeys setpoints and sends telemetry. It never uses the MILP."""
