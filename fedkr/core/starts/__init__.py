"""Find a good minimum of Khatri-Rao k-means on rows that are at hand, by starts and moves.

Read the files in this order:

1. `restarts` has `fit_model`, which goes from rows to the best model, and uses most of the rest.
2. `sampling` picks the rows that starts work on, where all of them would take too long.
3. `seedings` has the paper's starts. `mixed` has the further kinds that init="auto" takes in
   turn, of which one needs `grid_matching`.
4. `moves` shakes a converged model out of its local minimum.
5. `refinement` searches harder on a small summary, such as the means that sites have sent. It and
   `mixed` run their many short fits in `short_run_kernels`.
6. `quantiser_annealing` takes the place of all this for a sum with too many cells to list.
"""
