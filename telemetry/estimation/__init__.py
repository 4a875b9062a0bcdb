"""The twin's water balance, which carries levels on and tells what was drawn.

A site is cut into `compartments`. Each has one of the `accounts`, which counts what comes in.
`books` steps them all: it carries `levels`, corrects those by `level_fit`, and looks for `surges`.
"""
