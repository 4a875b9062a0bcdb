"""What the twin derives from the site alone: demand zones, pump ratings and compartments."""
