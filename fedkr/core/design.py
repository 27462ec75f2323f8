"""Choose the number of sets and their sizes, as in section 8 of the paper."""

from collections.abc import Iterator
from itertools import count

from fedkr.errors import FedkrError
from fedkr.limits import MAX_CELLS, MAX_SINGLE_SET_SIZE, Sizes, parse_sets

# Sets of 2 or 3 make the most cells, but 4 is the least that spends its vectors well.
_PREFERRED_SET_SIZE = 4
# So many sets of 4 make 2^62 cells, which is `MAX_CELLS`.
_MAX_SETS_FOR_BUDGET = 31


def split_budget(budget: int, sets: int) -> Sizes:
    """Share `budget` vectors among `sets` sets as evenly as can be, which gives the most cells."""
    if not 1 <= sets <= budget:
        raise FedkrError(f"A budget of {budget} vectors can't make {sets} sets. Raise the budget.")
    size, n_larger = divmod(budget, sets)
    return parse_sets([size + 1] * n_larger + [size] * (sets - n_larger))


def sets_for_budget(budget: int) -> Sizes:
    """Choose sets for `budget` vectors: of about 4 each, and larger once cells pass the limit."""
    n_sets = max(1, min(round(budget / _PREFERRED_SET_SIZE), _MAX_SETS_FOR_BUDGET))
    while n_sets > 1 and (budget / n_sets) ** n_sets > MAX_CELLS:
        n_sets -= 1
    return split_budget(budget, n_sets)


def balanced_sizes(clusters: int, sets: int = 2) -> Sizes:
    """Return the most even sizes of so many `sets` whose product is `clusters`, largest first.

    Where no sizes of 2 or more give it, as for a prime, the product is the next number that has
    some.

    >>> balanced_sizes(40), balanced_sizes(13)
    ((8, 5), (7, 2))
    """
    if clusters < 1 or sets < 1 or clusters > 2**40:
        raise FedkrError(
            f"Can't split {clusters} clusters into {sets} sets. Give 1 to 2^40 clusters."
        )
    if clusters < 2**sets:
        return (2,) * sets if sets > 1 else (clusters,)

    cell_counts = count(clusters)
    options: list[Sizes] = []
    while not options:
        options = list(_factorings(next(cell_counts), sets, min_factor=2))
    return min(options, key=lambda sizes: (sum(sizes), sizes))


def most_cells(budget: int) -> Sizes:
    """Return the equal sets that make the most cells from exactly `budget` vectors.

    This is Proposition 2 of the paper.

    >>> most_cells(12)
    (3, 3, 3, 3)
    """
    if not 1 <= budget <= MAX_SINGLE_SET_SIZE:
        raise FedkrError(f"The budget is {budget}. Give 1 to {MAX_SINGLE_SET_SIZE:,} vectors.")
    divisors = [n_sets for n_sets in range(1, budget + 1) if budget % n_sets == 0]
    best_n_sets = max(divisors, key=lambda n_sets: (budget // n_sets) ** n_sets)
    return (budget // best_n_sets,) * best_n_sets


def bounds_on_sets(clusters: int, smallest: int) -> tuple[int, int]:
    """Bound how many sets of `smallest` protocentroids any `clusters` centroids need.

    The result is the lower bound and the upper. This is Proposition 3 of the paper.

    >>> bounds_on_sets(125, 5)
    (3, 32)
    """
    if clusters < 1 or smallest < 2:
        raise FedkrError("The bounds need at least 1 cluster, and sets of at least 2.")
    lower = next(n_sets for n_sets in count(1) if smallest**n_sets >= clusters)
    upper = -(-clusters // (smallest - 1))  # a division that rounds up
    return lower, upper


def _factorings(number: int, n_factors: int, min_factor: int) -> Iterator[Sizes]:
    """Yield each way to write `number` as a product of `n_factors`, with the largest first."""
    if n_factors == 1:
        yield (number,)
        return
    smallest = min_factor
    while smallest**n_factors <= number:
        if number % smallest == 0:
            for others in _factorings(number // smallest, n_factors - 1, smallest):
                yield (*others, smallest)
        smallest += 1
