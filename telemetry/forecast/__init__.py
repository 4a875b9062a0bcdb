"""Demand, learnt from its history and corrected by the last hours."""
