"""Features are what is clustered: a table's columns under the schema that the sites agreed on.

A column of numbers is one feature, and a column of categories is one for each level. In go a
`Table` and that `Schema`. Out come arrays, and the scaling. Read the modules in this order:

- `encoding` turns a table into its features, and `handwriting` does that for images.
- `moments` sums the features up, and chooses the scaling from the sums.
- `warm_start` takes the schema and the scaling from the model of `--init` instead.
- `variables` gives the columns as they were observed, for the profile.
- `drift` notes where new rows are unlike those that a model was fitted to.
"""
