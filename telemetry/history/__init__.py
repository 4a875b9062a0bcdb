"""What has happened so far: running totals, the trend buffer, and historians' exports."""
