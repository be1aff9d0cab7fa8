"""From a file's bytes to a dated frame.

Start at `read.py`, which runs the steps. `source.py` gives a `Grid` of cells in any format,
`parts.py` picks one table in it, `table.py` finds its header and dates, `layout.py` makes a column
of each series, and `joining.py` joins files. Headings decide before values do.
"""
