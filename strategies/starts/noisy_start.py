"""What --epsilon learns before round 1, and pays for: rows, scaling, the mean and a first model."""

import math
from functools import partial

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.refinement import improve_by_swaps
from fedkr.core.starts.restarts import fit_model
from fedkr.data.features.warm_start import warm_start_scaling
from fedkr.limits import Sizes, format_sets
from fedkr.notes import note
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.private_start import Headcount, Histogram, TypicalDistance
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation import noise_planning
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts import masked_agreement
from strategies.starts.base import Start, StartSpec
from strategies.starts.noisy_fits import (
    NoisyCentre,
    fit_in_subspace,
    random_model_near_mean,
    run_noisy_lloyd,
)
from strategies.starts.noisy_scaling import noisy_scaling
from strategies.starts.noisy_size_choice import choose_by_noisy_silhouette, summary_model_sizes
from strategies.starts.summaries import SummaryFit
from strategies.steps.denoised import james_stein_factor

_HEADCOUNT_SHARE, _FITTING_SHARE = 0.012, 0.5
_HISTOGRAM_SHARE = 0.5
_MOST_CENTRINGS, _CENTRING_SHARE = 5, 0.35
_LEAST_SIDE, _MOST_BOXES, _MOST_FEATURES = 5, 4096, 4


class NoisyStart(Start):
    """The noisy start: a histogram where the rows have few features, and otherwise their mean."""

    can_choose_size = True
    site_aggregator: NoisyAggregator

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        noisy = self.site_aggregator
        if noisy.allows_exact_totals:
            noisy.masked_sum.check_data_unchanged(noisy.grid)
            masked_agreement.agree_on_classes(noisy)
        if noisy.settings.person:
            noisy.state.persons.estimate_sizes(partial(noisy.total, share=_HEADCOUNT_SHARE))
            if not self.settings.has_study:  # which says it too
                note(noisy.state.persons.describe())
        clipped = noisy.total(Headcount(), share=_HEADCOUNT_SHARE).noisy("clipped")
        strength = noisy.signal_to_noise(noisy.budget.total_rho)
        delta = noisy.settings.delta / noisy.state.persons.max_rows  # to set against the rows
        for doubt in noisy.state.row_count.diagnostics(clipped, strength, delta):
            note(doubt)
        self.federation.scaling = warm_start_scaling(
            self.federation.init_model, partial(noisy_scaling, noisy)
        )
        self._centre = find_centre(noisy)
        noisy.state.mean_inertia = self._centre.mean_inertia
        return sizes, self._centre.mean_inertia

    def first_model(self, wish: StartSpec) -> SummaryFit:
        noisy, sizes, features = self.site_aggregator, wish.sizes, self.federation.features
        if self.settings.auto_sets:
            strength = (
                noisy.signal_to_noise(noisy.budget.remaining_rho)
                * noisy.state.persons.size_choice_discount
            )
            sizes = noise_planning.choose_sizes(strength, noisy.estimated_rows, features)
            note(
                f"--sets auto chose {format_sets(sizes)} for the lowest inertia at this "
                "--epsilon. That is no count of the data's clusters."
            )
        rng, fit, shapes = (
            random_stream(self.settings.seed, "private start"),
            None,
            self.settings.size_range,
        )
        sizes = summary_model_sizes(shapes) if len(shapes) > 1 else sizes
        if side := histogram_side(noisy.effective_count, noisy.budget.remaining_rho, features):
            fit = fit_to_histogram(noisy, self._centre, side, sizes, rng)
        elif shares := noise_planning.projected_shares(
            sizes, noisy.signal_to_noise(noisy.budget.remaining_rho), features
        ):
            fit = fit_in_subspace(noisy, self._centre, sizes, shares, self.settings.seed)
        model, noisy.state.mean_inertia = fit or (
            random_model_near_mean(self._centre, sizes, rng),
            self._centre.mean_inertia,
        )
        fitted = wish.needs_full_fit or len(shapes) > 1
        if fitted and not fit:
            model = run_noisy_lloyd(noisy, model, _FITTING_SHARE, self.settings.seed)
        found = SummaryFit(model, noisy.state.mean_inertia)
        if len(shapes) > 1:
            found = choose_by_noisy_silhouette(noisy, model, shapes, rng)
        self._plan_rounds(found.model.sizes, fitted or bool(fit))
        return found

    def warm_start(self, model: Model) -> float:
        state, between = (
            self.site_aggregator.state,
            model.set_means(model.centre_and_deviations()[1] ** 2).sum(),
        )
        state.mean_inertia = max(state.mean_inertia - between, state.mean_inertia / 8)
        self._plan_rounds(model.sizes, True)
        return state.mean_inertia

    def _plan_rounds(self, sizes: Sizes, fits_already: bool) -> None:
        noisy = self.site_aggregator
        noisy.state.rounds = noisy.settings.rounds
        if noisy.settings.auto_rounds or noisy.settings.auto_sets:
            wanted = noise_planning.choose_rounds(
                sizes, noisy.signal_to_noise(noisy.budget.remaining_rho), fits_already
            )
            noisy.state.rounds = min(noisy.state.rounds, wanted)


def find_centre(noisy: NoisyAggregator) -> NoisyCentre:
    """Close in on the rows, as CoinPress does (Biswas et al. 2020): the bounds may be too wide."""
    box, rows = noisy.scaled_bounds, noisy.estimated_rows
    mean, features = box.mean(axis=0), box.shape[1]
    widest = float((((box[1] - box[0]) / 2) ** 2).sum())
    counting = noise_planning.signal_to_noise(
        noisy.effective_count, noisy.budget.total_rho, features
    )
    look_share = float(np.clip((12 / counting) ** 2 / features, 0.002, 0.04))
    step_share = float(np.clip((5 / counting) ** 2, 0.005, 0.15))

    def typical(guess: float) -> float:
        look = TypicalDistance(guess)
        found = noisy.total(
            look, noisy.encode_model(Model.from_sets([mean[None]])), look_share
        ).values
        return min(look.distance_from_mean(found["octaves"] / rows), 4 * widest)

    spread = typical(widest)
    for at in range(min(_MOST_CENTRINGS, max(1, int(_CENTRING_SHARE / (step_share + look_share))))):
        clip = min(math.sqrt(widest), max(1.2, 0.02 * counting) * math.sqrt(spread))
        noisy.state.persons.expect_aligned_residuals(at == 0)
        query, sending = (
            Sums(clip, sums_only=True),
            noisy.encode_model(Model.from_sets([mean[None]])),
        )
        sums = noisy.total(query, sending, step_share).noisy("sums")
        step = _shrunk(sums) / rows
        mean, before = np.clip(mean + step, *box), spread
        spread = max(typical(before), 1e-24 * widest)
        if spread > before / 2 and features * (sums.noise_sd / rows) ** 2 < 0.15 * spread:
            break
    noisy.state.persons.expect_aligned_residuals(False)
    return NoisyCentre(mean, spread)


def _shrunk(sums: NoisyTotal) -> Array:
    """Towards their own mean, since wide rows often lie off the middle alike in every column."""
    rest = sums.value[0] - sums.value.mean()
    return sums.value.mean() + rest * james_stein_factor(rest, sums.noise_sd, max(0, len(rest) - 3))


def histogram_side(rows: float, rho: float, features: int) -> int:
    """The boxes along a feature, or 0 where a histogram would be too coarse to start from."""
    boxes = min(rows * math.sqrt(2 * rho * _HISTOGRAM_SHARE), _MOST_BOXES)
    side = int(boxes ** (1 / features) + 1e-9)
    return side if side >= _LEAST_SIDE and features <= _MOST_FEATURES else 0


def fit_to_histogram(
    noisy: NoisyAggregator, centre: NoisyCentre, side: int, sizes: Sizes, rng: np.random.Generator
) -> tuple[Model, float] | None:
    """A model fitted to noisy counts, after Su et al. (2016), and a row's inertia under it."""
    reach, box = math.sqrt(centre.mean_inertia) * max(2.2, side / 10), noisy.scaled_bounds
    low, high = np.maximum(box[0], centre.mean - reach), np.minimum(box[1], centre.mean + reach)
    share = _HISTOGRAM_SHARE * noisy.budget.remaining_rho / noisy.budget.total_rho
    found = noisy.total(Histogram(low, high, side), share=share).noisy("boxes")
    # The rarer the boxes with rows, the more of those that pass a low bar are only noise.
    clear = np.count_nonzero(found.value > 3 * found.noise_sd) / len(found.value)
    bar = float(np.clip(math.sqrt(2 * math.log(1 / max(clear, 1e-3))), 1.5, 3.5))
    if not len(kept := np.flatnonzero(found.value > bar * found.noise_sd)):
        return None
    copies = max(int(np.clip(2000 // len(kept), 1, 8)), -(-2 * sum(sizes) // len(kept)))
    corners = np.array(np.unravel_index(kept.repeat(copies), (side,) * len(low))).T
    points = low + (corners + rng.random(corners.shape)) / side * (high - low)
    rows = make_rows(points, found.value[kept].repeat(copies) / copies)
    fit = fit_model(rows, sizes, "sum", rng, n_init=2, max_iter=30, moves=len(sizes) > 1)
    fit = improve_by_swaps(rows, fit, 0.0, 8, rng)
    return fit.model.in_standard_form(), max(
        fit.inertia / rows.weights.sum(), 1e-6 * centre.mean_inertia
    )
