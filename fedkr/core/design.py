"""Section 8 of the paper: choosing the number of sets and their sizes."""

from collections.abc import Iterator
from itertools import count, takewhile

from fedkr.errors import FedkrError
from fedkr.limits import MAX_CELLS, MAX_SINGLE_SET_SIZE, Sizes, parse_sets

# Sets of 2 or 3 make the most cells, but 4 is the least that spends its vectors well.
_GOOD_SIZE = 4


def split_budget(budget: int, sets: int) -> Sizes:
    """Share `budget` vectors among `sets` sets as evenly as can be, which gives the most cells."""
    if not 1 <= sets <= budget:
        raise FedkrError(f"A budget of {budget} vectors can't make {sets} sets. Raise the budget.")
    size, larger = divmod(budget, sets)
    return parse_sets([size + 1] * larger + [size] * (sets - larger))


def sets_for_budget(budget: int) -> Sizes:
    """The sets for `budget` vectors: of about 4 each, and larger once cells pass the limit."""
    sets = max(1, min(round(budget / _GOOD_SIZE), 31))
    while sets > 1 and (budget / sets) ** sets > MAX_CELLS:
        sets = sets - 1
    return split_budget(budget, sets)


def balanced_sizes(clusters: int, sets: int = 2) -> Sizes:
    """The most even sizes of so many `sets` whose product is `clusters`, largest first.

    Where no sizes of 2 or more give it, as for a prime, it is the next number that has some.

    >>> balanced_sizes(40), balanced_sizes(13)
    ((8, 5), (7, 2))
    """
    if clusters < 1 or sets < 1 or clusters > 2**40:
        raise FedkrError(
            f"Can't split {clusters} clusters into {sets} sets. Give 1 to 2^40 clusters."
        )
    if clusters < 2**sets:
        return (2,) * sets if sets > 1 else (clusters,)
    options = (list(_factorings(cells, sets, 2)) for cells in count(clusters))
    return min(next(found for found in options if found), key=lambda sizes: (sum(sizes), sizes))


def _factorings(number: int, parts: int, least: int) -> Iterator[Sizes]:
    if parts == 1:
        yield (number,)
        return
    for size in takewhile(lambda size: size**parts <= number, count(least)):
        if number % size == 0:
            yield from ((*rest, size) for rest in _factorings(number // size, parts - 1, size))


def most_cells(budget: int) -> Sizes:
    """Proposition 2: the equal sets that make the most cells from exactly `budget` vectors.

    >>> most_cells(12)
    (3, 3, 3, 3)
    """
    if not 1 <= budget <= MAX_SINGLE_SET_SIZE:
        raise FedkrError(f"The budget is {budget}. Give 1 to {MAX_SINGLE_SET_SIZE:,} vectors.")
    divisors = [sets for sets in range(1, budget + 1) if budget % sets == 0]
    sets = max(divisors, key=lambda sets: (budget // sets) ** sets)
    return (budget // sets,) * sets


def bounds_on_sets(clusters: int, smallest: int) -> tuple[int, int]:
    """Proposition 3: how many sets of `smallest` protocentroids any `clusters` centroids need.

    >>> bounds_on_sets(125, 5)
    (3, 32)
    """
    if clusters < 1 or smallest < 2:
        raise FedkrError("The bounds need at least 1 cluster, and sets of at least 2.")
    low = next(sets for sets in count(1) if smallest**sets >= clusters)
    return low, -(-clusters // (smallest - 1))
