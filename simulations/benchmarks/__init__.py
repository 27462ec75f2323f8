"""Make the measurements behind docs/benchmarks.md, which says what each one has found.

Run each as `python -m simulations.benchmarks.NAME`. Its docstring says which arguments it takes.
`femnist100` writes the file that many of them need.

- Bytes and inertia of federated runs: `federated`, `traffic`, `codecs`, `holdout`, `federations`.
- Quality of the clusters: `quality`, `groups`, `deep`.
- What privacy costs: `secure`, `private`.
- Speed beside other libraries: `iteration`, `fits`, `peers`, `reading`.
- Large runs: `writers`, `mapped`.
- Real nodes: `deployment`, `wire`.

`processes`, `empty_app` and `pfl_rounds` only serve the others.
"""

import os

# These would slow the peers' BLAS and not our kernels, unless those are held back too. BLAS reads
# them as it loads, which is after this.
if "NUMBA_CPU_NAME" not in os.environ:
    for _name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(_name, None)
