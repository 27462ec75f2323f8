"""What --epsilon learns before round 1, and pays for: rows, scaling, the mean and a first model."""

import math
from functools import partial

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.search.devices import place
from fedkr.core.starts.deepening import swap
from fedkr.core.starts.restarts import fit_model
from fedkr.data.going_on import kept_scaling
from fedkr.errors import note
from fedkr.limits import Sizes, format_sets
from fedkr.privacy.mechanism import Noisy
from fedkr.queries.private_start import Headcount, Histogram, TypicalDistance
from fedkr.queries.sums import Sums
from fedkr.randomness import stream
from strategies.aggregation import plan
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts import table
from strategies.starts.base import Start, Wish
from strategies.starts.private_fits import (
    Centre,
    after_lloyds_steps,
    from_the_mean,
    in_few_directions,
)
from strategies.starts.private_scaling import private_scaling
from strategies.starts.private_sizes import chosen_under_noise, summary_sizes
from strategies.starts.summaries import SummaryFit
from strategies.steps.denoised import shrinkage

_HEADCOUNT_SHARE, _FITTING_SHARE = 0.012, 0.5
_HISTOGRAM_SHARE = 0.5
_MOST_CENTRINGS, _CENTRING_SHARE = 5, 0.35
_LEAST_SIDE, _MOST_BOXES, _MOST_FEATURES = 5, 4096, 4


class PrivateStart(Start):
    """The noisy start: a histogram where the rows have few features, and otherwise their mean."""

    chooses_a_size = True
    aggregator: NoisyAggregator

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        noisy = self.aggregator
        if noisy.knows_data:
            noisy.sum.check_data(noisy.grid)
            table.agree_on_classes(noisy)
        if noisy.settings.person:
            noisy.state.persons.find_sizes(partial(noisy.total, share=_HEADCOUNT_SHARE))
            if not self.settings.has_study:  # which says it too
                note(noisy.state.persons.in_words())
        clipped = noisy.total(Headcount(), share=_HEADCOUNT_SHARE).noisy("clipped")
        strength = noisy.strength(noisy.budget.total)
        delta = noisy.settings.delta / noisy.state.persons.most_rows  # to set against the rows
        for doubt in noisy.state.count.doubts(clipped, strength, delta):
            note(doubt)
        self.federation.scaling = kept_scaling(
            self.federation.first, partial(private_scaling, noisy)
        )
        self._centre = find_centre(noisy)
        noisy.state.spread = self._centre.spread
        return sizes, self._centre.spread

    def first_model(self, wish: Wish) -> SummaryFit:
        noisy, sizes, features = self.aggregator, wish.sizes, self.federation.features
        if self.settings.auto_sets:
            strength = noisy.strength(noisy.budget.left) * noisy.state.persons.caution
            sizes = plan.choose_sizes(strength, noisy.rows, features)
            note(
                f"--sets auto chose {format_sets(sizes)} for the lowest inertia at this "
                "--epsilon. That is no count of the data's clusters."
            )
        rng, fit, shapes = stream(self.settings.seed, "private start"), None, self.settings.shapes
        sizes = summary_sizes(shapes) if len(shapes) > 1 else sizes
        if side := histogram_side(noisy.units, noisy.budget.left, features):
            fit = from_histogram(noisy, self._centre, side, sizes, rng)
        elif shares := plan.projected_shares(sizes, noisy.strength(noisy.budget.left), features):
            fit = in_few_directions(noisy, self._centre, sizes, shares, self.settings.seed)
        model, noisy.state.spread = fit or (
            from_the_mean(self._centre, sizes, rng),
            self._centre.spread,
        )
        fitted = wish.fitted or len(shapes) > 1
        if fitted and not fit:
            model = after_lloyds_steps(noisy, model, _FITTING_SHARE, self.settings.seed)
        found = SummaryFit(model, noisy.state.spread)
        if len(shapes) > 1:
            found = chosen_under_noise(noisy, model, shapes, rng)
        self._plan_rounds(found.model.sizes, fitted or bool(fit))
        return found

    def go_on_from(self, model: Model) -> float:
        state, between = self.aggregator.state, model.set_means(model.centred()[1] ** 2).sum()
        state.spread = max(state.spread - between, state.spread / 8)
        self._plan_rounds(model.sizes, True)
        return state.spread

    def _plan_rounds(self, sizes: Sizes, fits_already: bool) -> None:
        noisy = self.aggregator
        noisy.state.rounds = noisy.settings.rounds
        if noisy.settings.auto_rounds or noisy.settings.auto_sets:
            wanted = plan.choose_rounds(sizes, noisy.strength(noisy.budget.left), fits_already)
            noisy.state.rounds = min(noisy.state.rounds, wanted)


def find_centre(noisy: NoisyAggregator) -> Centre:
    """Close in on the rows, as CoinPress does (Biswas et al. 2020): the bounds may be too wide."""
    box, rows = noisy.box, noisy.rows
    mean, features = box.mean(axis=0), box.shape[1]
    widest = float((((box[1] - box[0]) / 2) ** 2).sum())
    counting = plan.strength(noisy.units, noisy.budget.total, features)
    look_share = float(np.clip((12 / counting) ** 2 / features, 0.002, 0.04))
    step_share = float(np.clip((5 / counting) ** 2, 0.005, 0.15))

    def typical(guess: float) -> float:
        look = TypicalDistance(guess)
        found = noisy.total(look, noisy.sending(Model.of([mean[None]])), look_share).values
        return min(look.typical(found["octaves"] / rows), 4 * widest)

    spread = typical(widest)
    for at in range(min(_MOST_CENTRINGS, max(1, int(_CENTRING_SHARE / (step_share + look_share))))):
        clip = min(math.sqrt(widest), max(1.2, 0.02 * counting) * math.sqrt(spread))
        noisy.state.persons.expect_alike(at == 0)
        query, sending = Sums(clip, sums_only=True), noisy.sending(Model.of([mean[None]]))
        sums = noisy.total(query, sending, step_share).noisy("sums")
        step = _shrunk(sums) / rows
        mean, before = np.clip(mean + step, *box), spread
        spread = max(typical(before), 1e-24 * widest)
        if spread > before / 2 and features * (sums.deviation / rows) ** 2 < 0.15 * spread:
            break
    noisy.state.persons.expect_alike(False)
    return Centre(mean, spread)


def _shrunk(sums: Noisy) -> Array:
    """Towards their own mean, since wide rows often lie off the middle alike in every column."""
    rest = sums.value[0] - sums.value.mean()
    return sums.value.mean() + rest * shrinkage(rest, sums.deviation, max(0, len(rest) - 3))


def histogram_side(rows: float, rho: float, features: int) -> int:
    """The boxes along a feature, or 0 where a histogram would be too coarse to start from."""
    boxes = min(rows * math.sqrt(2 * rho * _HISTOGRAM_SHARE), _MOST_BOXES)
    side = int(boxes ** (1 / features) + 1e-9)
    return side if side >= _LEAST_SIDE and features <= _MOST_FEATURES else 0


def from_histogram(
    noisy: NoisyAggregator, centre: Centre, side: int, sizes: Sizes, rng: np.random.Generator
) -> tuple[Model, float] | None:
    """A model fitted to noisy counts, after Su et al. (2016), and a row's inertia under it."""
    reach, box = math.sqrt(centre.spread) * max(2.2, side / 10), noisy.box
    low, high = np.maximum(box[0], centre.mean - reach), np.minimum(box[1], centre.mean + reach)
    share = _HISTOGRAM_SHARE * noisy.budget.left / noisy.budget.total
    found = noisy.total(Histogram(low, high, side), share=share).noisy("boxes")
    # The rarer the boxes with rows, the more of those that pass a low bar are only noise.
    clear = np.count_nonzero(found.value > 3 * found.deviation) / len(found.value)
    bar = float(np.clip(math.sqrt(2 * math.log(1 / max(clear, 1e-3))), 1.5, 3.5))
    if not len(kept := np.flatnonzero(found.value > bar * found.deviation)):
        return None
    copies = max(int(np.clip(2000 // len(kept), 1, 8)), -(-2 * sum(sizes) // len(kept)))
    corners = np.array(np.unravel_index(kept.repeat(copies), (side,) * len(low))).T
    points = low + (corners + rng.random(corners.shape)) / side * (high - low)
    rows = place(points, found.value[kept].repeat(copies) / copies)
    fit = fit_model(rows, sizes, "sum", rng, n_init=2, max_iter=30, moves=len(sizes) > 1)
    fit = swap(rows, fit, 0.0, 8, rng)
    return fit.model.balanced(), max(fit.inertia / rows.weights.sum(), 1e-6 * centre.spread)
