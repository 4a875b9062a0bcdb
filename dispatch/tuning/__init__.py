"""Tuning a schedule's switch times against EPANET, by a small LP at each step."""
