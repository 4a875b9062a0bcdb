"""Knowing: pure functions from readings to the state of a site."""
