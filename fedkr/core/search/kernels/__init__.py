"""The kernels are the search's inner loops, which numba compiles.

Read them in this order:

- `records.py` has the groups of arrays that kernels take, and explains frames, units and bands.
- `jit.py` has the `kernel` decorator, and the cache of compiled code.
- `passes.py` goes over the rows once in float64, for distances and sums.
- `score_layout.py` turns a model into the float32 tables that `exact.py` searches with.
- `bounds.py` and `rivals.py` spare the rows and the cells that can't have changed.
- `lanes.py`, `uint16_lanes.py` and `matmul.py` give those kernels vector instructions, in LLVM.
- `small.py`, `approximate.py`, `sparse.py` and `plus_plus.py` each serve one further case: small
  data, too many cells to list, sparse rows, and k-means++.

They are written for speed: loops are spelled out, callers pass in the scratch arrays, and a
comparison is at times added as 0 or 1 to spare a branch. Importing any module here but `records`
imports numba.
"""
