"""Running: the command line, the live loop, the API and the simulated plant."""
