"""Pressure equity among houses that one tank serves in turns, after Silva et al. (2016)."""
