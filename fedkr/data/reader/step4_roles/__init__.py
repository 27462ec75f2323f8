"""Step 4 decides what each column of a `Sheet` is for, and gives the answer as `ColumnRoles`.

`roles.py` is the step. `array_columns.py` stands in for it where the rows are an array.
"""
