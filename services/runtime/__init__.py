"""The threads that serve the sites, on either host."""
