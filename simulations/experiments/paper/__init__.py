"""Reproduce the experiments of Ciaperoni et al., "Khatri-Rao Clustering for Data Summarization".

Read `datasets` first. `table2`, `sweeps` and `scaling` are of k-means on pooled rows, `table3` is
of the deep methods, and `federated` draws the federated figure.

`simulations/cli/commands/reproduce.py` finds each experiment's function by its name. All of them
take a `DatasetLoader`, the options and the output folder, print what they find, and return a table
for that command to save.
"""
