"""Running the dispatcher with no real plant: against a simulated one, or on recorded history."""
