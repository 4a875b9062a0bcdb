"""Keeping a plan running for each site: when to plan, what to fall back on, what to send.

The modules here say what is known of a site, and when it needs a plan. `planning` builds on them,
`authority` on that, and `runtime` on all.
"""
