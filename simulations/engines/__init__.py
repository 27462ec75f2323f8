"""An engine carries a simulation's messages. Each runs the same server loop and ClientApp.

`local`, `ray` and `processes` are the values of `--engine`, and each has a function `run`.
Read in this order:

- `local` runs the simulated `nodes` behind one of the `grids`. It puts many nodes in
  `forked_hosts`, where `fork_safety` allows that. `ray_cluster` puts such hosts on Ray's workers.
- `processes` and `ray` start Flower's own programs: a `superlink` in a private `workspace`, whose
  `guardian` cleans up after them.
"""
