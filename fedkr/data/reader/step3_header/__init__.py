"""Step 3 turns a raw `Sheet` into one that holds the data rows alone, under their names.

The driver calls `apply_header` in the last of these files. Each imports only those above it:

    transposing.py        --transpose
    line_sample.py        the first lines, and which of their cells are values
    numbered_headers.py   whether a line of numbers is a header
    header_finder.py      which lines are titles, the header and data
    header.py             the step itself, which also drops comments, empty rows and a footer

An array has no header. `array_rows.py` brings it to the shape (n_rows, n_features) instead.
"""
