"""The core does the maths, on arrays. It knows nothing of settings, files or Flower.

To follow a fit, read these in order:

1. `model`: sets of protocentroids, and the centroids that they make.
2. `statistics`: the sums over assigned rows, which add up over sites.
3. `update`: the best protocentroids for those sums.
4. `lloyd`: the loop that assigns and updates in turn.

The other modules can be read as they are needed:

- Preparing rows: `scaling`, `sparse_matrix`, `expanded_rows`, `projection` and `handwriting`.
- What a site sends: `min_cluster_size`, `outliers` and `pieces`.
- Choosing the sets: `design` and `bic`.
- Judging clusters: `metrics`, against true classes, and `validity`, without them.
- A baseline: `kfed`.

The folder `search` assigns rows to cells, `starts` finds a good minimum, and `em` holds the models
that are fitted from sums alone, such as mixtures.
"""
