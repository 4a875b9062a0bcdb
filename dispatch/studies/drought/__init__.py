"""Rationing over months and years, after Zambon, Barros, Barbosa and Yeh."""
