"""Trigger levels for each pump and tariff period. `search.find_triggers` is the entry."""
