"""Step 6 checks a `Table` of any format, and returns it with its notes or raises an error.

The driver calls `check_table` in the last of these files:

    summary_rows.py      rows such as a total or a mean
    suspect_columns.py   running ids, and numbers that look like a code for a gap
    checks.py            the step itself, which also applies --missing
"""
