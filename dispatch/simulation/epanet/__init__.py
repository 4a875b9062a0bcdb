"""What a schedule really does in an .inp site: EPANET's replays and steady solves."""
