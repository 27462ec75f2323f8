"""Make several sites' tables, and bring their columns into agreement.

Tables, or their schemas and moments, go in. One table for each site comes out, with one schema for
all of them, and notes for the user. Read in this order:

- `reading` reads each site's own file, and `partition` splits one table among simulated sites.
- `holdout` keeps some rows out of training.
- `agreement` settles the columns, units and levels that all the sites use.
- `bounds` holds the ranges and levels that a user declares, and `bounds_file` reads their table.
- `column_diagnostics` looks for wrong units and for unnamed codes of a gap.
"""
