"""Keeping, replacing or giving up the plan of a site. It does not know who may order a plan."""
