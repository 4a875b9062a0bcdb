"""Links between SCADA and the HTTP API: one core, and a thin connector for each protocol."""
