"""Links between SCADA and the HTTP API: one core, and a thin end for each protocol."""
