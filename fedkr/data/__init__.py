"""Turn files, named data sets and tables in memory into one table for each client.

Each folder imports only from those below it, and from the files here:

- `loading/` is where commands and Python calls get their data.
- `features/` turns a table's columns into the features that are clustered.
- `sites/` splits a table among sites, and brings several sites' columns into agreement.
- `reader/` turns one file into a table, in six steps.

Of the files here, read `table` first: it is what all of them hand on. `names` matches columns and
levels, `cell_syntax` says what a cell's text means, and `row_checks` refuses unusable values.
`persons` and `writers` group the rows, `memory_map` leaves a large array in its file, and
`site_file` stores one client's table.
"""
