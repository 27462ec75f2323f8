"""A study from totals alone: how many clusters, how stable they are, and who is in them."""
