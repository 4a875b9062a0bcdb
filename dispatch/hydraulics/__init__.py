"""What a schedule really does: EPANET for .inp sites, a plain water balance for others."""
