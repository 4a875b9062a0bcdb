"""What the console says of a site, in words and figures. Its routes add nothing to it."""
