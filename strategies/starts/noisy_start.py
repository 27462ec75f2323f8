"""The start under --epsilon learns, and pays for, all that round 1 needs.

That is the number of rows, their scaling, their mean, and a first model. docs/private-runs.md lists
what share of the privacy budget each step takes.
"""

from functools import partial

import numpy as np

from fedkr.core.model import Model
from fedkr.data.features.warm_start import warm_start_scaling
from fedkr.limits import Sizes, format_sets
from fedkr.notes import note
from fedkr.queries.private_start import Headcount
from fedkr.randomness import random_stream
from strategies.aggregation import noise_planning
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts import masked_agreement
from strategies.starts.base import Start, StartSpec
from strategies.starts.noisy_centre import find_centre
from strategies.starts.noisy_fits import (
    fit_in_subspace,
    fit_to_histogram,
    histogram_side,
    random_model_near_mean,
    run_noisy_lloyd,
)
from strategies.starts.noisy_scaling import noisy_scaling
from strategies.starts.noisy_size_choice import choose_by_noisy_silhouette, summary_model_sizes
from strategies.starts.summaries import SummaryFit

# A larger share of the privacy budget makes a release more exact, and leaves less for the rounds.
# The share of the whole budget for the count of the rows, and for each release on the persons.
_HEADCOUNT_SHARE = 0.012
# The share of what is left for noisy steps from the mean, where the first model must fit already.
_FITTING_SHARE = 0.5

# A model from elsewhere is taken to divide a row's inertia about the mean by at most this.
_MAX_WARM_START_REDUCTION = 8


class NoisyStart(Start):
    """The noisy start finds the first model from noisy totals alone.

    It fits a histogram where the rows have few features, and otherwise starts at their mean. Wide
    rows may then get a fit in their main directions.
    """

    can_choose_size = True
    site_aggregator: NoisyAggregator

    def prepare(self, sizes: Sizes) -> tuple[Sizes, float]:
        """Release the number of rows, their scaling and their centre.

        Returns the sizes as they are, and a row's inertia about the mean.
        """
        sites = self.site_aggregator
        if sites.allows_exact_totals:  # in a simulation
            sites.masked_sum.check_data_unchanged(sites.grid)
            masked_agreement.agree_on_classes(sites)
        if sites.settings.person:
            self._count_persons()
        self._count_rows()

        self.federation.scaling = warm_start_scaling(
            self.federation.init_model, partial(noisy_scaling, sites)
        )
        self._centre = find_centre(sites)
        sites.state.mean_inertia = self._centre.mean_inertia
        return sizes, self._centre.mean_inertia

    def first_model(self, spec: StartSpec) -> SummaryFit:
        """Find the first model, choose its size where that is open, and plan the rounds."""
        sites = self.site_aggregator
        seed = self.settings.seed
        size_range = self.settings.size_range
        has_size_range = len(size_range) > 1
        rng = random_stream(seed, "private start")

        sizes = spec.sizes
        if self.settings.auto_sets:
            sizes = self._choose_auto_sizes()
        if has_size_range:  # all its sizes are then fitted to the centroids of one larger model
            sizes = summary_model_sizes(size_range)

        if fitted := self._fit_by_histogram_or_subspace(sizes, rng):
            model, sites.state.mean_inertia = fitted
            fits_already = True
        else:
            model = random_model_near_mean(self._centre, sizes, rng)
            sites.state.mean_inertia = self._centre.mean_inertia
            fits_already = spec.needs_full_fit or has_size_range
            if fits_already:
                model = run_noisy_lloyd(sites, model, _FITTING_SHARE, seed)

        if has_size_range:
            fit = choose_by_noisy_silhouette(sites, model, size_range, rng)
        else:
            fit = SummaryFit(model, sites.state.mean_inertia)
        self._plan_rounds(fit.model.sizes, fits_already)
        return fit

    def warm_start(self, model: Model) -> float:
        """Plan the rounds for a model from elsewhere, and guess a row's inertia under it.

        The guess is the inertia about the mean, less that of the centroids about their own mean.
        """
        state = self.site_aggregator.state
        _, deviations = model.centre_and_deviations()
        between_inertia = model.set_means(deviations**2).sum()
        min_inertia = state.mean_inertia / _MAX_WARM_START_REDUCTION
        state.mean_inertia = max(state.mean_inertia - between_inertia, min_inertia)

        self._plan_rounds(model.sizes, fits_already=True)
        return state.mean_inertia

    def _count_persons(self) -> None:
        """Release the number of persons and their usual number of rows, and tell the user."""
        sites = self.site_aggregator
        sites.state.persons.estimate_sizes(partial(sites.total, share=_HEADCOUNT_SHARE))
        if not self.settings.has_study:  # which says it too
            note(sites.state.persons.describe())

    def _count_rows(self) -> None:
        """Release the number of rows and of those outside the bounds, and warn about either.

        The site aggregator keeps its own estimate of the rows, from every count that it releases.
        """
        sites = self.site_aggregator
        n_clipped = sites.total(Headcount(), share=_HEADCOUNT_SHARE).noisy("clipped")
        signal_to_noise = sites.signal_to_noise(sites.budget.total_rho)
        # δ is set against the number of rows, of which a person may have many.
        delta_per_row = sites.settings.delta / sites.state.persons.max_rows
        for message in sites.state.row_count.diagnostics(n_clipped, signal_to_noise, delta_per_row):
            note(message)

    def _choose_auto_sizes(self) -> Sizes:
        """Choose the sizes for --sets auto by their expected inertia, and tell the user."""
        sites = self.site_aggregator
        signal_to_noise = sites.signal_to_noise(sites.budget.remaining_rho)
        discounted = signal_to_noise * sites.state.persons.size_choice_discount
        sizes = noise_planning.choose_sizes(
            discounted, sites.estimated_rows, self.federation.n_features
        )
        note(
            f"--sets auto chose {format_sets(sizes)} for the lowest inertia at this "
            "--epsilon. That is no count of the data's clusters."
        )
        return sizes

    def _fit_by_histogram_or_subspace(
        self, sizes: Sizes, rng: np.random.Generator
    ) -> tuple[Model, float] | None:
        """Fit a model in a way that suits very narrow or very wide rows.

        Returns the model and a row's inertia under it, or None if neither way serves.
        """
        sites = self.site_aggregator
        n_features = self.federation.n_features
        rho = sites.budget.remaining_rho
        if side := histogram_side(sites.effective_count, rho, n_features):
            return fit_to_histogram(sites, self._centre, side, sizes, rng)
        if shares := noise_planning.projected_shares(sizes, sites.signal_to_noise(rho), n_features):
            return fit_in_subspace(sites, self._centre, sizes, shares, self.settings.seed)
        return None

    def _plan_rounds(self, sizes: Sizes, fits_already: bool) -> None:
        """Fix the number of rounds among which the rest of the budget is shared."""
        sites = self.site_aggregator
        n_rounds = sites.settings.rounds
        if sites.settings.auto_rounds or sites.settings.auto_sets:
            signal_to_noise = sites.signal_to_noise(sites.budget.remaining_rho)
            n_useful = noise_planning.choose_rounds(sizes, signal_to_noise, fits_already)
            n_rounds = min(n_rounds, n_useful)
        sites.state.rounds = n_rounds
