"""Section 8 of the paper: choosing the number of sets and their sizes."""

import math

from fedkr.errors import FedkrError
from fedkr.limits import Sizes, parse_sets

# Sets of 2 or 3 make the most cells, but 4 is the least that spends its vectors well.
_GOOD_SIZE = 4


def split_budget(budget: int, sets: int) -> Sizes:
    """Share `budget` vectors among `sets` sets as evenly as can be, which gives the most cells."""
    if not 1 <= sets <= budget:
        raise FedkrError(f"A budget of {budget} vectors can't make {sets} sets. Raise the budget.")
    size, larger = divmod(budget, sets)
    return parse_sets([size + 1] * larger + [size] * (sets - larger))


def sets_for_budget(budget: int) -> Sizes:
    """Our choice for the lowest inertia: sets of about 4, and larger once cells pass the limit."""
    sets = max(1, round(budget / _GOOD_SIZE))
    while sets > 1 and sets * math.log2(budget / sets) > 62:
        sets = min(sets - 1, 62)
    return split_budget(budget, sets)
