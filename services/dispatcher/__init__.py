"""Keeping a plan running for each site: when to plan, what to fall back on, what to send."""
