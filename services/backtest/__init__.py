"""Days in closed loop against the simulated plant, beside the site's own controls."""
