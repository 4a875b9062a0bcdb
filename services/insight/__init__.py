"""What the console says of a site: `why`, `today`, `attention`, `trend` and `layout`."""
