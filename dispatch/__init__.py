"""Deciding: sites, the dispatch model and its replay. No clock, broker or server."""
