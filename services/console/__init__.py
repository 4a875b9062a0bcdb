"""The operators' console: static files, and the little that it needs to know of a site."""
