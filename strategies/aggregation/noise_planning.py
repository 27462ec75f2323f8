"""Choosing sets, rounds and shares of the budget from ε, the noisy row count and the features.

All of it goes by one number, the *strength*. With the whole budget in one step and residuals
clipped to their typical length, the noise in the mean of all the rows is that length over it.
"""

import math

import numpy as np

from fedkr.core.model import Array
from fedkr.core.search.rows import MAX_EXACT_CELLS
from fedkr.limits import Sizes, format_sets
from fedkr.queries.private_directions import MAX_SCATTER_FEATURES

_MOST_ROUNDS, _GROWTH = 16, 5.0  # the last step gets so many times the first one's budget
_SCORING = 0.01  # the share of the last round, which only scores
_MOST_PLAIN, _MOST_WORK, _ROWS_A_VECTOR = 256, 2e10, 20
_LAST_STEP = 0.25  # about that step's share of the budget
_WIDE, _NOISY, _VISIBLE = 128, 0.05, 25  # the least features, noise share and strength to project
_HARMLESS = 0.3  # of a row's distance, the noise in a centre
_TO_SCALE = 170  # the strength at which a twentieth of the budget tells such a variance to a third
_NOISE_COST = 0.3  # under 1, since steps are shrunk and averaged over the rounds


def signal_to_noise(rows: float, rho: float, features: int) -> float:
    return rows * math.sqrt(2 * rho / features)


def noise_share(sizes: Sizes, strength: float) -> float:
    """What noise would add to the inertia in that one step, as a share of it."""
    reach = 1 + sum(1 - 1 / size for size in sizes[1:])
    return reach * (sizes[0] + sum(size * (size - 1) for size in sizes)) / strength**2


def noise_forecast(sizes: Sizes, rho: float, features: int, persons: bool, standard: bool) -> str:
    """The noise to expect, before a row has been counted. The last step gets a part of `rho`."""
    sizes, units = sizes if max(sizes) > 1 else (2,), "persons" if persons else "rows"
    a_row = math.sqrt(noise_share(sizes, signal_to_noise(1, _LAST_STEP * rho, features)))
    shares = [(rows, min(a_row / rows, 9.99)) for rows in (10**3, 10**4, 10**5)]
    each = [f"{f'{own:.0%}' if own > 0.01 else 'under 1%'} with {n:,}" for n, own in shares]
    scaling = (
        f" --scale standard needs about {_rounded(_TO_SCALE / signal_to_noise(1, rho, features))} for "
        "a column whose SD is a tenth of its bounds."
    )
    return (
        f"Expect noise to move a centre by this much of a row's distance from it: "
        f"{', '.join(each)} {units} in all. It does little harm from about "
        f"{_rounded(a_row / _HARMLESS)} {units} on.{scaling if standard else ''} That is for "
        f"--sets {format_sets(sizes)} and {features:,} features."
    )


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def projected_shares(sizes: Sizes, strength: float, features: int) -> tuple[float, float] | None:
    """For a start in few directions: the budget's share to find them, and the rest's to fit there.

    None where steps in all the features have little noise, or no direction would stand out of it.
    """
    noise = noise_share(sizes, strength)
    if not _WIDE <= features <= MAX_SCATTER_FEATURES or noise < _NOISY or strength < _VISIBLE:
        return None
    finding = float(np.clip(60 / strength, 0.1, 0.3))
    return finding, float(np.interp(noise, (0.3, 0.8), (0.6, 0.98)))


def choose_sizes(strength: float, rows: float, features: int) -> Sizes:
    """More cells fit better, as quantisation theory says, and more vectors take more noise."""
    # Wide rows fill far fewer dimensions than they have, and a set needs a few to itself.
    dimensions = min(features, 1.5 * math.sqrt(features) + 2)
    most_cells = min(MAX_EXACT_CELLS["sum"], _MOST_WORK / rows)

    def inertia(sizes: Sizes) -> float:
        grid_cost = 1 + 0.5 * (len(sizes) - 1) / dimensions
        fit = math.prod(sizes) ** (-2 / dimensions) * grid_cost
        return fit * (1 + _NOISE_COST * noise_share(sizes, strength))

    shapes: list[Sizes] = [(size,) for size in range(2, _MOST_PLAIN + 1)]
    for sets in range(2, int(dimensions / 2) + 1):
        shapes += [(size,) * sets for size in range(2, 17) if size**sets <= most_cells]
    return min((s for s in shapes if sum(s) <= max(2, rows / _ROWS_A_VECTOR)), key=inertia)


def choose_rounds(sizes: Sizes, strength: float, from_histogram: bool) -> int:
    """With the last one, which takes no step."""
    room = noise_share(sizes, strength) ** -0.5
    steps = room / 8 if from_histogram else 4 * math.log2(room) + 3
    return 1 + int(np.clip(round(steps), 1 if from_histogram else 3, _MOST_ROUNDS - 1))


def round_shares(rounds: int) -> Array:
    """Later steps get more, since their noise stays in the model."""
    steps = _GROWTH ** np.linspace(0, 1, rounds - 1)
    return np.append(steps / steps.sum() * (1 - _SCORING), _SCORING)


def choose_clip(sizes: Sizes, strength: float) -> float:
    """Over the typical distance. It grows as the noise fades, towards Lloyd's own step."""
    return max(0.8, 0.05 * noise_share(sizes, strength) ** -0.5)
