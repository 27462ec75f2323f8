"""This folder finds a run's first model: from the sites' own means, exact totals or noisy ones.

Read it in this order:

1. `base.py` has `Start`, the interface that an algorithm is handed.
2. `open_start.py` asks each site for means of its rows, and `summaries.py` fits a model to them.
3. `auto_sets.py` chooses the sets for --sets auto, and `size_budget.py` for --budget.
4. `masked_start.py` grows such means from totals alone, for --secure, by splitting the groups of
   rows in `patches.py`. Before that, `masked_agreement.py` agrees on levels, classes and scaling.
5. `noisy_start.py` is the start for --epsilon. Its steps are in `noisy_scaling.py`,
   `noisy_centre.py`, `noisy_fits.py` and, for a range of sizes, `noisy_size_choice.py`.
"""
