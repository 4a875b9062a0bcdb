"""The digital twin: pure functions from SCADA readings to the state of a site.

`frames` decodes a message, and `clock` checks its time. `twin.fold` then looks up each of its
`tags`, passes the readings through `validation`, updates the `estimation` and the `history`, and
raises `events`. `estimates` reads a planning state from the twin, and `forecast` predicts demand.
"""
