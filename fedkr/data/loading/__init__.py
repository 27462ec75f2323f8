"""Loading turns what a user calls the data into tables, by calling the reader on each file.

In goes a data set's name, a file, a folder, or tables in memory. Out comes one `Table`, or one for
each site. Read the modules in this order:

- `sources` is the way in, for a run and for a pooled fit.
- `python_data` tells whether the data of a Python call is one table, or one for each site.
- `named_datasets` fetches `digits` and `femnist`.
- `pooling` joins several sites' tables into one.
- `for_model` reads new rows as a saved model's data was read, for `predict`.
- `overview` describes how a file is understood, for `fedkr inspect`.
"""
