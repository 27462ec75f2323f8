"""Pick the sites that take part in an open round under --fraction, by the seed and the round."""

import math

import numpy as np

from fedkr.randomness import random_stream
from fedkr.settings import Settings
from strategies.server.site import Site

# A product such as 0.28 * 25 lands just above a whole number, and must not be rounded up.
_ROUNDING_TOLERANCE = 1e-9


def sample_at_random(sites: list[Site], settings: Settings, round_number: int) -> list[Site]:
    """Draw a round's sample from the sites that have rows, whatever earlier rounds drew."""
    candidates = [site for site in sites if site.n_rows]
    n_sampled = _sample_size(len(candidates), settings.fraction)
    order = random_stream(settings.seed, "sample", round_number).permutation(len(candidates))
    return [candidates[index] for index in order[:n_sampled]]


def sample_in_turn(sites: list[Site], settings: Settings, round_number: int) -> list[Site]:
    """Take a round's sample so that every site with rows has a turn before the next shuffle."""
    candidates = [site for site in sites if site.n_rows]
    n_sampled = _sample_size(len(candidates), settings.fraction)
    rounds_per_cycle = math.ceil(len(candidates) / n_sampled)
    cycle, turn = divmod(round_number - 1, rounds_per_cycle)

    order = random_stream(settings.seed, "sample", cycle + 1).permutation(len(candidates))
    from_this_turn = np.roll(order, -turn * n_sampled)
    return [candidates[index] for index in from_this_turn[:n_sampled]]


def _sample_size(n_sites: int, fraction: float) -> int:
    return max(1, math.ceil(fraction * n_sites - _ROUNDING_TOLERANCE))
