"""Do the work of the commands, with one file for each.

They are declared in `cli/command_table.py`. Each file has `run(arguments)`, which gets a dict of
the positional arguments and of those options that the user gave. The options' classes, in
`simulations/options.py` and `fedkr.settings`, fill in the defaults.

The files stand alone. `predict.py` is the shortest, and `simulate.py` shows a federated run.
"""
