"""Make many runs at once.

`comparison/` is `fedkr compare`. `paper/` is `fedkr reproduce`, the paper's tables and figures, and
its federated figure is itself a comparison.
"""
