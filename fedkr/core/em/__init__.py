"""Fit models by expectation-maximisation (EM) from sums alone, with gaps and site effects.

The E-step runs where the rows are, and gives sums that add up over the sites. The M-step needs
only their total. So the same code fits pooled rows and a federation.

Read the files in this order:

1. `cluster_model` says what EM needs of a model, and `k_means` is the simplest such model.
2. `scored_model` pairs a model with its total. `model_search` has the EM loop, and the restarts
   and moves around it.
3. `start` plans a whole search, and `pooled` runs one on rows in memory.
4. `mixture` has what all mixtures share. `gaussian` is the built-in mixture, with its arithmetic
   in `covariances`, `densities` and `variance_floor`.
5. `site_effects` gives each site an offset under any model, and `site_effects_choice` decides
   whether the offsets are worth having.
"""
