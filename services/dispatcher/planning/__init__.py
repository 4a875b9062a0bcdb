"""Making, keeping or giving up a site's plan. It knows nothing of who may order one."""
