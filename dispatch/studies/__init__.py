"""Studies of how to share water when it is short."""
