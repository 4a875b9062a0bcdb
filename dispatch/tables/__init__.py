"""What users hand over: tables, units and prices."""
