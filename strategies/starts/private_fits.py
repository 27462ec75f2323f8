"""First models under --epsilon, by noisy steps in all the features or in a few directions."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.projection import MOST_DIRECTIONS, Projection
from fedkr.limits import Sizes
from fedkr.queries.directions import Scatter
from fedkr.queries.private_start import TypicalDistance
from fedkr.queries.sums import Sums
from fedkr.randomness import stream
from strategies.aggregation import plan
from strategies.aggregation.noisy import NoisyAggregator
from strategies.steps.denoised import DenoisedStep
from strategies.steps.filtered import FilteredStep

_FINENESS = 16  # steps to a direction's usual entry
_LEAST_DIRECTIONS, _FURTHER_DIRECTIONS = 8, 4
_LOOK_SHARE, _FILTERED_STEPS = 0.005, 12


@dataclass(frozen=True)
class Centre:
    """Where the rows lie, as far as the noise tells."""

    mean: Array
    spread: float  # a row's typical squared distance from it


def from_the_mean(centre: Centre, sizes: Sizes, rng: np.random.Generator) -> Model:
    """Tiny random vectors cut the rows at their mean, and the first rounds turn the cuts."""
    features = len(centre.mean)
    vectors = 0.05 * math.sqrt(centre.spread / features) * rng.normal(size=(sum(sizes), features))
    vectors[: sizes[0]] += centre.mean
    return Model(vectors, sizes)


def in_few_directions(
    noisy: NoisyAggregator, centre: Centre, sizes: Sizes, shares: tuple[float, float], seed: int
) -> tuple[Model, float]:
    """A model that is fitted where the rows vary most, with less noise, and a row's inertia.

    `shares` are those of `plan.projected_shares`.
    """
    projection, rng = _main_directions(noisy, centre.mean, shares[0]), stream(seed, "private start")
    with noisy.federation.projected(projection):
        look, middle = TypicalDistance(centre.spread), projection.of(centre.mean)
        found = noisy.total(look, noisy.sending(Model.of([middle[None]])), _LOOK_SHARE).values
        inner = Centre(middle, min(look.typical(found["octaves"] / noisy.rows), centre.spread))
        model, noisy.state.spread = from_the_mean(inner, sizes, rng), inner.spread
        if len(sizes) > 1:
            model = after_lloyds_steps(noisy, model, shares[1], seed)
        else:
            model = _after_filtered_steps(noisy, model, shares[1], rng)
    return projection.lifted(model, centre.mean), centre.spread - inner.spread + noisy.state.spread


def _main_directions(noisy: NoisyAggregator, mean: Array, share: float) -> Projection:
    """As many as stand out of the noise, and a few that lie just within it."""
    found = noisy.total(Scatter(), noisy.sending(Model.of([mean[None]])), share).noisy("scatter")
    spreads, directions = np.linalg.eigh(Scatter.matrix(found.value, len(mean)))
    clear = np.count_nonzero(spreads > found.deviation * math.sqrt(2 * len(mean)))  # by Wigner
    most = min(len(mean) // 4, MOST_DIRECTIONS)
    count = int(np.clip(clear + _FURTHER_DIRECTIONS, _LEAST_DIRECTIONS, most))
    return Projection.onto(directions.T[-count:], _FINENESS)


def after_lloyds_steps(noisy: NoisyAggregator, model: Model, share: float, seed: int) -> Model:
    """They take that `share` of what is left."""
    step, rho = DenoisedStep(seed, noisy), share * noisy.budget.left
    noisy.state.rounds = plan.choose_rounds(model.sizes, noisy.strength(rho), False)
    for number, own in enumerate(plan.round_shares(noisy.state.rounds)[:-1], 1):
        sending = noisy.sending(model, noisy.state.spread)
        part = noisy.step_total("first model", Sums(), sending, own * rho / noisy.budget.left)
        model = step(sending.model or model, part.values, number, 0.0, part)
    noisy.state.cluster_sizes = None  # they are not those of the method that follows
    return model


def _after_filtered_steps(
    noisy: NoisyAggregator, model: Model, share: float, rng: np.random.Generator
) -> Model:
    """The same for one set. The filter averages over the steps, so each gets an equal part."""
    step = FilteredStep(noisy, rng, np.full(model.cells, noisy.state.spread / model.features))
    rho = share * noisy.budget.left / _FILTERED_STEPS
    for left in range(_FILTERED_STEPS, 0, -1):
        sending = noisy.sending(model, noisy.state.spread)
        part = noisy.step_total("first model", Sums(), sending, rho / noisy.budget.left)
        assert sending.model and isinstance(part.query, Sums)
        model = step(sending.model, part, part.query.clip, revives=left > 2)
    return model
