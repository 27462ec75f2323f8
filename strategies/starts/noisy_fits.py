"""First models under --epsilon, by noisy steps in all the features or in a few directions."""

import math
from dataclasses import dataclass

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.projection import MAX_DIRECTIONS, Projection
from fedkr.limits import Sizes
from fedkr.queries.private_directions import Scatter
from fedkr.queries.private_start import TypicalDistance
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation import noise_planning
from strategies.aggregation.noisy import NoisyAggregator
from strategies.steps.denoised import DenoisedStep
from strategies.steps.kalman import KalmanStep

_FINENESS = 16  # steps to a direction's usual entry
_LEAST_DIRECTIONS, _FURTHER_DIRECTIONS = 8, 4
_LOOK_SHARE, _FILTERED_STEPS = 0.005, 12


@dataclass(frozen=True)
class NoisyCentre:
    """Where the rows lie, as far as the noise tells."""

    mean: Array
    mean_inertia: float  # a row's typical squared distance from it


def random_model_near_mean(centre: NoisyCentre, sizes: Sizes, rng: np.random.Generator) -> Model:
    """Tiny random vectors cut the rows at their mean, and the first rounds turn the cuts."""
    features = len(centre.mean)
    vectors = (
        0.05 * math.sqrt(centre.mean_inertia / features) * rng.normal(size=(sum(sizes), features))
    )
    vectors[: sizes[0]] += centre.mean
    return Model(vectors, sizes)


def fit_in_subspace(
    noisy: NoisyAggregator,
    centre: NoisyCentre,
    sizes: Sizes,
    shares: tuple[float, float],
    seed: int,
) -> tuple[Model, float]:
    """A model that is fitted where the rows vary most, with less noise, and a row's inertia.

    `shares` are those of `plan.projected_shares`.
    """
    projection, rng = (
        _main_directions(noisy, centre.mean, shares[0]),
        random_stream(seed, "private start"),
    )
    with noisy.federation.projected(projection):
        look, middle = TypicalDistance(centre.mean_inertia), projection.project(centre.mean)
        found = noisy.total(
            look, noisy.encode_model(Model.from_sets([middle[None]])), _LOOK_SHARE
        ).values
        inner = NoisyCentre(
            middle,
            min(
                look.distance_from_mean(found["octaves"] / noisy.estimated_rows),
                centre.mean_inertia,
            ),
        )
        model, noisy.state.mean_inertia = (
            random_model_near_mean(inner, sizes, rng),
            inner.mean_inertia,
        )
        if len(sizes) > 1:
            model = run_noisy_lloyd(noisy, model, shares[1], seed)
        else:
            model = _after_filtered_steps(noisy, model, shares[1], rng)
    return projection.lift_model(
        model, centre.mean
    ), centre.mean_inertia - inner.mean_inertia + noisy.state.mean_inertia


def _main_directions(noisy: NoisyAggregator, mean: Array, share: float) -> Projection:
    """As many as stand out of the noise, and a few that lie just within it."""
    found = noisy.total(Scatter(), noisy.encode_model(Model.from_sets([mean[None]])), share).noisy(
        "scatter"
    )
    spreads, directions = np.linalg.eigh(Scatter.to_matrix(found.value, len(mean)))
    clear = np.count_nonzero(spreads > found.noise_sd * math.sqrt(2 * len(mean)))  # by Wigner
    most = min(len(mean) // 4, MAX_DIRECTIONS)
    count = int(np.clip(clear + _FURTHER_DIRECTIONS, _LEAST_DIRECTIONS, most))
    return Projection.from_directions(directions.T[-count:], _FINENESS)


def run_noisy_lloyd(noisy: NoisyAggregator, model: Model, share: float, seed: int) -> Model:
    """They take that `share` of what is left."""
    step, rho = DenoisedStep(seed, noisy), share * noisy.budget.remaining_rho
    noisy.state.rounds = noise_planning.choose_rounds(
        model.sizes, noisy.signal_to_noise(rho), False
    )
    for number, own in enumerate(noise_planning.round_shares(noisy.state.rounds)[:-1], 1):
        sending = noisy.encode_model(model, noisy.state.mean_inertia)
        part = noisy.step_total(
            "first model", Sums(), sending, own * rho / noisy.budget.remaining_rho
        )
        model = step(sending.model or model, part.values, number, 0.0, part)
    noisy.state.cluster_sizes = None  # they are not those of the method that follows
    return model


def _after_filtered_steps(
    noisy: NoisyAggregator, model: Model, share: float, rng: np.random.Generator
) -> Model:
    """The same for one set. The filter averages over the steps, so each gets an equal part."""
    step = KalmanStep(noisy, rng, np.full(model.cells, noisy.state.mean_inertia / model.features))
    rho = share * noisy.budget.remaining_rho / _FILTERED_STEPS
    for left in range(_FILTERED_STEPS, 0, -1):
        sending = noisy.encode_model(model, noisy.state.mean_inertia)
        part = noisy.step_total("first model", Sums(), sending, rho / noisy.budget.remaining_rho)
        assert sending.model and isinstance(part.query, Sums)
        model = step(sending.model, part, part.query.clip, revives=left > 2)
    return model
