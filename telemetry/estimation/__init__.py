"""State estimation by mass balance: tank levels, demands and the real flows of pumps."""
