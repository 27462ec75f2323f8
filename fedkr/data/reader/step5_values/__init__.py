"""Step 5 turns a `Sheet` and its `ColumnRoles` into a `Table` of numbers.

The driver calls `assemble_table` in the last of these files. Each imports only those above it:

    na_codes.py        the codes that --na gives for a gap
    categories.py      columns of words: levels, labels, sites and groups
    units.py           numbers that come with a unit or a limit
    decimal_marks.py   text to floats, under one decimal mark
    bad_columns.py     the facts about a column that can't be read as numbers
    numbers.py         each feature column by itself, and then all of them as one array
    unclustered.py     the label, and the columns of --describe
    assembly.py        the step itself

Text where numbers belong raises no error here. It is recorded in `SheetFindings`, so that step 6
can name every fault at once.
"""
