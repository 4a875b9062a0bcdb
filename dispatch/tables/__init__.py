"""The one reader of users' tables.

A file becomes rows of cells (`sheets`, `workbook`), and then a `table` of named columns. With the
`timestamps` of its rows, that becomes a `timeseries` or a list of `prices`. Each comes with a
`reading`, which tells the user how the table was understood.
"""
