"""A plan in plain words. Start at `explanation.explain_plan`.

An optimiser has no motives to report. So each reason is a fact that the plan's own simulation
shows, and nothing is solved again to find it. Where no such fact holds, no reason is given.
"""
