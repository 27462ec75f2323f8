"""The search assigns rows to their nearest cells, and adds up the rows of each.

Algorithms see only `Rows`, in `rows.py`, and get one from `make_rows`, in `devices.py`. Read those
first, and then `blocks.py`, which lays out any model as sums, and `numpy_rows.py`, which is the
plainest back end. The other back ends are:

- `cpu.py`, the default, and `gpu.py`. Both build on `compiled.py`, which calls the `kernels/`.
- `sparse.py` for sparse rows, `gaps.py` for rows with gaps, and `clipped.py` for private runs.

The rest make a search quicker:

- `bounded.py` spares the rows whose cell can't have changed since the last search.
- `sketch.py` rules cells out by the rows' leading directions, from `principal_directions.py`.
- `small_data.py` hands whole iterations to one kernel.
- `approximate.py` searches models whose cells are too many to list.
- `threads.py` splits the work over threads.
"""
