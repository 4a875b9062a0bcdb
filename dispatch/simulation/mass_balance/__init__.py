"""What a schedule really does in a written-out site: a water balance, apart from the MILP."""
