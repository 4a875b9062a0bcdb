"""The result of each command, for programs and for people: one module for each kind of report.

Each has a report class, which gives the `--json` summary, the sentences and the tables, and a
`write_` function for the files of `--out`.
"""
