"""Aggregate with noise, for --epsilon: bounded parts, noise that the sites add, and a budget.

A *release* is one noisy total. It travels under masks, as any masked total does. Every choice
follows from releases that were paid for. A simulation's true figures go to the log, and nowhere
else.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array, Model
from fedkr.core.search.rows import is_searched_exactly
from fedkr.data.sites.bounds import read_bounds
from fedkr.errors import FedkrError
from fedkr.limits import MAX_ROWS, Sizes, check_model_size
from fedkr.notes import note
from fedkr.privacy.masked_integers import FULL_WIDTH, FieldValues
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.protocol.body import Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.queries.base import Clipping, Field, FixedPointRange, OnlyScores, QueryContext, Total
from fedkr.queries.fixed_point import FixedPointLayout
from fedkr.queries.person_clipping import PERSON_LENGTHS_FIELD, PersonClips, PersonSizes
from fedkr.queries.private_release import CappedInertia, Private, released_fields
from fedkr.queries.request import Request, extract_scores
from fedkr.queries.scores import Scores
from fedkr.settings import Settings
from fedkr.settings.privacy import ROW_LEVEL_PRIVACY_NOTE
from strategies.aggregation import noise_planning
from strategies.aggregation.base import (
    DEFAULT_BUDGET_SHARE,
    NO_MODEL,
    OutgoingModel,
    QueryResult,
    Round,
)
from strategies.aggregation.masked import MaskedAggregator, MaskedState
from strategies.aggregation.masked_sum import UnmaskedTotal
from strategies.aggregation.noisy_counts import NoisyRowCount, PersonEstimates
from strategies.aggregation.privacy_budget import PrivacyBudget

# The profile's share of the whole budget. More makes it sharper, and the model noisier.
_PROFILE_SHARE = 0.15

# A total outside the rounds gets at most this share of what is left, so that the rounds get some.
_MAX_SHARE_OUTSIDE_ROUNDS = 0.9

# A retry late in the run gets little, and a step on that would add more noise than fit. So a step
# needs this share of what the step before cost.
_MIN_RHO_OVER_LAST_STEP = 0.25

# About the share of a release that goes to the inertia, where a query has fields too.
_INERTIA_BUDGET_SHARE = 0.02

# The cap on a row's inertia, in mean inertias. A higher one counts far rows more fully, and takes
# more noise.
_MIN_INERTIA_CAP = 4
_INERTIA_CAP_PER_SIGNAL_TO_NOISE = 0.02

# A noisy inertia counts half, beside the estimate before, when its noise is this share of that.
_HALF_TRUST_NOISE = 0.3

# One release lowers the mean inertia by at most this factor, and never below this share of the
# bounds' squared diameter. The next clip follows from it, and must not be 0.
_MAX_INERTIA_FALL = 8
_MIN_INERTIA_OVER_SQUARED_DIAMETER = 1e-30

# Persons' clips are taken to leave at least this share of a total, so that making up for them at
# most doubles the total and its noise.
_MIN_SHARE_LEFT_BY_CLIPS = 0.5

_EXACT_COUNT_WIDTH = 4  # the bytes of a count among a simulation's exact scores


@dataclass
class NoisyState(MaskedState):
    """This state is what a noisy run needs to resume. All its figures on the rows are noisy."""

    bounds: Array | None = None  # as the federation has them
    row_count: NoisyRowCount = field(default_factory=NoisyRowCount, metadata={"key": "count"})
    persons: PersonEstimates = field(default_factory=PersonEstimates)
    mean_inertia: float = field(default=0.0, metadata={"key": "spread"})  # the inertia per row
    reserved: float = 0.0  # the ρ that the budget keeps back for the profile
    profile: dict[str, Array] = field(default_factory=dict)  # its totals, once they are paid for
    rounds: int = 0  # how many the budget is shared among
    releases: int = 0  # how many there have been
    step_rho: float = 0.0  # what the last step cost
    inertia_deviation: float = 0.0  # the standard deviation of the last inertia's noise
    cluster_sizes: Array | None = None  # from the last step: pairs of a cell and its rows


class NoisyAggregator(MaskedAggregator):
    """A noisy aggregator pays for each total from a budget, which it shares among the rounds.

    It keeps estimates of the number of rows and of their mean inertia, which set the clips.
    """

    spends_privacy = True
    state: NoisyState

    def __init__(self, settings: Settings, sizes: Sizes) -> None:
        if not is_searched_exactly(sizes, "sum"):
            raise FedkrError(
                f"--epsilon needs an exact search, in which no row sways another's cell, and "
                f"{math.prod(sizes):,} cells are too many for that. Use fewer sets."
            )
        super().__init__(settings)
        self.settings = settings
        self.state = NoisyState()
        self._check_init_model(simulated=True)  # `connect` checks again, once it knows the sites
        self.bounds = read_bounds(str(settings.bounds))
        self.budget = PrivacyBudget(settings)
        self.previous_mean_inertia = 0.0  # from which the last step's clip was chosen
        self.federation.greeting = self._greeting

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        """Greet the sites, take the levels and ranges from --bounds, and say what is protected."""
        super().connect(grid, sizes)
        federation = self.federation
        if categorical := federation.categorical_columns:
            exact_levels = any(schema.exact_levels for _, schema in federation.schemas)
            schema = replace(federation.schema, exact_levels=exact_levels)
            federation.adopt_schema(self.bounds.with_levels(schema, categorical))
        federation.bounds = self.bounds.feature_ranges(federation.schema)
        check_model_size(sizes, MAX_ROWS, federation.n_features)

        self.budget.n_sites = len(federation.sites)
        self.budget.simulated |= any(site.hello.for_research for site in federation.sites)
        self._check_init_model(self.budget.simulated)

        if self.settings.group and not self.settings.person:
            note(ROW_LEVEL_PRIVACY_NOTE)
        if not self.budget.simulated and self.settings.label:
            note("Left out: NMI, ARI, ACC and purity, since the sites tell no exact figure.")
        if self.budget.simulated:
            note(
                "This simulation draws its noise from the seed and logs the true inertia, so its "
                "run folder is not private. --noise secure does as real sites do."
            )

    def _greeting(self) -> Body:
        """Tell a site how much the run may still spend."""
        return {"rho": self.budget.remaining_rho + self.budget.reserved_rho}

    def _check_init_model(self, simulated: bool) -> None:
        """Refuse a model of --init that has no guarantee, since it shows in this run's model.

        A `simulated` run may go on from another simulated one.
        """
        init_model = self.federation.init_model
        if init_model is None or self.settings.public_init:
            return
        privacy = init_model.details.get("privacy")
        if not isinstance(privacy, dict) or (privacy.get("simulated") and not simulated):
            raise FedkrError(
                "--epsilon can't protect the rows behind the model of --init, which has no "
                "guarantee. Start from a real run under --epsilon. Or, if that model is made from "
                "public rows or is published anyway, pass --public-init."
            )

    # What is known without a further release.

    @property
    def allows_exact_totals(self) -> bool:
        """Say whether the sites tell exact figures too, as only simulated ones do."""
        return self.federation.for_research

    @property
    def estimated_rows(self) -> float:
        """Return the number of rows, as the noisy counts so far tell it."""
        return self.state.row_count.estimate

    @property
    def effective_count(self) -> float:
        """Return the rows, in multiples of the most that one row or person can add to a count."""
        return self.estimated_rows / self.state.persons.max_rows

    @property
    def scaled_bounds(self) -> Array:
        """Return the features' lows and highs in scaled units, with shape (2, n_features)."""
        federation = self.federation
        assert federation.bounds is not None
        scaled = (federation.bounds - federation.scaling.shift) / federation.scaling.scale
        if federation.projection:
            return federation.projection.projected_bounds(np.abs(scaled).max())
        return scaled

    def signal_to_noise(self, rho: float) -> float:
        """Return the ratio by which `noise_planning` goes, for a release that costs `rho`."""
        n_rows = self.estimated_rows / self.state.persons.noise_multiplier
        return noise_planning.signal_to_noise(n_rows, rho, self.federation.n_features)

    def noise_forecast(self, sizes: Sizes, standardises: bool) -> str:
        """Tell the user what noise to expect from the budget that is left."""
        n_sites = len(self.federation.sites)
        # The sites that do not collude must add all the noise that is needed, so there is more.
        rho = self.budget.remaining_rho * (n_sites - self.settings.colluding) / n_sites
        return noise_planning.noise_forecast(
            sizes, rho, self.federation.n_features, bool(self.settings.person), standardises
        )

    # Totals outside the rounds.

    def total(
        self, query: Total, outgoing: OutgoingModel = NO_MODEL, share: float = DEFAULT_BUDGET_SHARE
    ) -> QueryResult:
        """Release a query's total outside a round, for that `share` of the whole budget."""
        share_of_rest = share * self.budget.total_rho / (self.budget.remaining_rho or 1)
        share_of_rest = min(_MAX_SHARE_OUTSIDE_ROUNDS, share_of_rest)
        return self._release(query.purpose, query, outgoing, share_of_rest)

    def reserve_for_profile(self) -> None:
        """Keep a part of the budget back for a profile."""
        self.state.reserved = self.budget.reserved_rho = _PROFILE_SHARE * self.budget.total_rho

    def reserved_total(self, query: Total, outgoing: OutgoingModel) -> QueryResult:
        """Release a query's total for all that is left of the budget, with what was kept back."""
        self.state.reserved = self.budget.reserved_rho = 0.0
        return self._release(query.purpose, query, outgoing, 1.0)

    # The rounds.

    def n_rounds(self, wanted: int) -> int:
        """Return the number of rounds that the start has planned, or `wanted` until it has."""
        return self.state.rounds or wanted

    def ask_round(self, round: Round) -> QueryResult | None:
        """Release the total of a round's query, for the round's share of the budget.

        Returns None where no step should follow: in the last round, which only scores the model,
        and after a retry that got too little.
        """
        n_rounds = self.n_rounds(self.settings.rounds)
        shares_to_come = noise_planning.round_shares(n_rounds)[round.number - 1 :]
        if not len(shares_to_come):
            raise FedkrError(f"The privacy budget was shared among {n_rounds} rounds, no more.")
        share = shares_to_come[0] / shares_to_come.sum()
        only_scores = len(shares_to_come) == 1

        query = round.outgoing.request.query
        assert isinstance(query, Total)
        if only_scores:
            query = OnlyScores()
        exact_scores = None
        if self.allows_exact_totals:
            exact_scores = replace(self.scores_to_request(round), only_for_scoring=True)

        purpose = f"round {round.number}"
        result = self.step_total(purpose, query, round.outgoing, share, exact_scores)
        self._record_scores(round, result)

        rho = self.budget.releases[-1]["rho"]
        if only_scores or rho < _MIN_RHO_OVER_LAST_STEP * self.state.step_rho:
            return None
        self.state.step_rho = rho
        return result

    def _record_scores(self, round: Round, result: QueryResult) -> None:
        """Give a round its figures for rounds.csv. In a simulation, the true ones go first."""
        federation = self.federation
        noisy_inertia = max(0.0, float(result.values["inertia"]))
        round.mean_inertia = self.state.mean_inertia
        if result.score:
            round.scores.add(result.score)
            round.extra_metrics = {"noisy_inertia": noisy_inertia}
        else:
            round.extra_metrics = {"inertia": noisy_inertia, "rows": federation.n_rows}

        coverage = len(federation.sites) / (len(federation.sites) + len(federation.dropped))
        round.extra_metrics |= {"epsilon_spent": self.budget.spent_epsilon, "coverage": coverage}

    def with_stand_ins(self, round: Round, values: FieldValues) -> FieldValues:
        """Return the total as it is, without stand-ins.

        A lost site's part would take another release, and drown in the noise of two.
        """
        return values

    def damp_step(self, round: Round, updated: Model) -> Model:
        """Return the model undamped: no step may follow exact sizes that only a simulation has."""
        return updated

    def step_total(
        self,
        purpose: str,
        query: Total,
        outgoing: OutgoingModel,
        share: float,
        exact_scores: Scores | None = None,
    ) -> QueryResult:
        """Release a query about a model, clipped to suit the model's fit.

        The inertia goes with it, and tells that fit for the next clip. `share` is of the budget
        that is left, and `purpose` is what privacy.json calls the release. Only simulated sites
        give `exact_scores`.
        """
        context = self.masked_sum.query_context(outgoing)
        rho = share * self.budget.remaining_rho
        mean_inertia = self.state.mean_inertia
        bounds = self.scaled_bounds
        diameter = float(np.linalg.norm(bounds[1] - bounds[0]))

        relative_clip = noise_planning.choose_clip(context.model.sizes, self.signal_to_noise(rho))
        clip = min(relative_clip * math.sqrt(mean_inertia), diameter)
        query = query.with_clipping(Clipping(clip, bounds), context)

        # Far rows count in full once the noise is small beside the total.
        inertia_share = _INERTIA_BUDGET_SHARE if query.fields(context) else 1
        signal_to_noise = self.effective_count * math.sqrt(2 * rho * inertia_share)
        relative_cap = max(_MIN_INERTIA_CAP, _INERTIA_CAP_PER_SIGNAL_TO_NOISE * signal_to_noise)
        inertia_query = CappedInertia(min(relative_cap * mean_inertia, diameter**2))

        result = self._release(purpose, query, outgoing, share, inertia_query, exact_scores)
        self._update_mean_inertia(result, diameter)
        return result

    def _update_mean_inertia(self, result: QueryResult, diameter: float) -> None:
        """Move the mean inertia towards the one just released, as far as its noise allows."""
        state = self.state
        previous = state.mean_inertia
        state.inertia_deviation = float(result.noise["inertia"])

        half_trust_deviation = _HALF_TRUST_NOISE * previous * self.estimated_rows
        trust = 1 / (1 + (state.inertia_deviation / half_trust_deviation) ** 2)
        released = float(result.values["inertia"]) / self.estimated_rows
        estimate = previous + trust * (released - previous)

        self.previous_mean_inertia = previous
        state.mean_inertia = max(
            estimate, previous / _MAX_INERTIA_FALL, _MIN_INERTIA_OVER_SQUARED_DIAMETER * diameter**2
        )

    # One release.

    def _release(
        self,
        purpose: str,
        query: Total,
        outgoing: OutgoingModel,
        share: float,
        inertia_query: CappedInertia | None = None,
        exact_scores: Scores | None = None,
    ) -> QueryResult:
        """Pay for a noisy total, and get it. Each attempt costs that `share` of what is left."""
        budget = self.budget

        def paid_request() -> Request:
            if outgoing.request.round and purpose == budget.releases[-1]["purpose"]:
                note(f"The retry of {purpose} is paid for too, so the rounds from here get less.")
            context = self.masked_sum.query_context(outgoing)
            rho = budget.rho_for_share(share)
            release_number = len(budget.releases) + 1
            clips = self._person_clips(query, context, inertia_query)
            max_rows = self.state.row_count.upper_bound
            private = Private(query, rho, max_rows, release_number, inertia_query)
            private = private.with_person_clips(clips)

            budget.charge(purpose, rho, private.mechanism(context))
            layout = _exact_layout(exact_scores, context) if exact_scores else None
            return replace(outgoing.request, query=private, scores=exact_scores, layout=layout)

        total = self.masked_sum.ask(self.grid, paid_request, outgoing)
        return self._read_release(query, total, exact_scores)

    def _person_clips(
        self, query: Total, context: QueryContext, inertia_query: Total | None
    ) -> PersonClips | None:
        """Return how much one person may add to a release, or None without --person."""
        if not self.settings.person:
            return None
        fields = released_fields(query, context)
        if isinstance(query, PersonSizes):  # which counts persons, and not their rows
            return PersonClips(MAX_ROWS, np.ones(len(fields)))
        n_further_fields = 0 if inertia_query is None else 1
        return self.state.persons.clips(query, fields, n_further_fields)

    def _read_release(
        self, query: Total, total: UnmaskedTotal, exact_scores: Scores | None
    ) -> QueryResult:
        """Decode a release, and learn from it the persons' next clips or the number of rows."""
        private = total.request.query
        assert isinstance(private, Private)
        noisy_totals = private.mechanism(total.context).decode_totals(total.values)
        fields = released_fields(query, total.context)

        if private.person_clips and query.parts_cancel:
            lengths = noisy_totals.pop(PERSON_LENGTHS_FIELD)
            self.state.persons.update_clips(query, fields, private.person_clips, lengths)
            noisy_totals |= self._make_up_for_clips(noisy_totals, fields)
        else:
            self._update_row_count(noisy_totals, fields)

        shapes = {bounded.name: bounded.shape for bounded in private.bounded_fields(total.context)}
        values = {name: noisy.value.reshape(shapes[name]) for name, noisy in noisy_totals.items()}
        noise = {name: noisy.noise_sd for name, noisy in noisy_totals.items()}
        score = exact_scores.read_totals(extract_scores(total.values)) if exact_scores else None
        return QueryResult(query, values, score=score, noise=noise)

    def _update_row_count(self, noisy_totals: dict[str, NoisyTotal], fields: list[Field]) -> None:
        for counts in _fields_counting_rows(fields):
            self.state.row_count.add(
                noisy_totals[counts.name], counts.n_row_count_entries, bool(self.federation.dropped)
            )
            self.federation.total_rows = round(self.estimated_rows)

    def _make_up_for_clips(
        self, noisy_totals: dict[str, NoisyTotal], fields: list[Field]
    ) -> dict[str, NoisyTotal]:
        """Scale the totals up by what the persons' clips took off, where a row count tells that."""
        share_left = 1.0
        if counting_fields := _fields_counting_rows(fields):
            counts = counting_fields[0]
            n_counted = noisy_totals[counts.name].value[: counts.n_row_count_entries].sum()
            share_counted = n_counted / self.estimated_rows
            share_left = float(np.clip(share_counted, _MIN_SHARE_LEFT_BY_CLIPS, 1))

        scaled_up = {}
        for released in fields:
            noisy = noisy_totals[released.name]
            scaled_up[released.name] = NoisyTotal(
                noisy.value / share_left, noisy.noise_sd / share_left
            )
        return scaled_up

    # Saving and resuming.

    def config_entries(self) -> dict[str, Any]:
        """Return the privacy statement, the noisy cluster sizes and the inertia's noise."""
        entries: dict[str, Any] = {"privacy": self.budget.statement()}
        if self.state.cluster_sizes is not None:
            entries["noisy_clusters"] = self.state.cluster_sizes.tolist()
        if self.state.inertia_deviation:
            entries["inertia_deviation"] = self.state.inertia_deviation
        return entries

    def saved_state(self) -> MaskedState:
        """Return `state`, with the bounds and the number of releases that a resume checks."""
        self.state.bounds = self.federation.bounds
        self.state.releases = len(self.budget.releases)
        return super().saved_state()

    def resume(self, header: dict[str, Any], broadcasts: list[Broadcast], sizes: Sizes) -> None:
        """Check that the spending, the bounds and the rounds fit the checkpoint, and resume."""
        state = self.state
        settings = self.settings
        if len(self.budget.releases) < state.releases:
            raise FedkrError(
                "Can't resume: privacy.json is lost or out of date, so the budget spent is unknown."
            )
        if not np.array_equal(np.asarray(state.bounds), np.asarray(self.federation.bounds)):
            raise FedkrError("Can't resume: the --bounds have changed. Use the run's own.")
        if not (settings.auto_rounds or settings.auto_sets) and settings.rounds != state.rounds:
            raise FedkrError(
                f"Can't resume with --rounds {settings.rounds}: the budget was shared among "
                f"{state.rounds}. Leave it out."
            )
        self.budget.reserved_rho = state.reserved
        super().resume(header, broadcasts, sizes)


def _fields_counting_rows(fields: list[Field]) -> list[Field]:
    """Return the fields whose first entries add up to the number of rows."""
    return [released for released in fields if released.n_row_count_entries]


def _exact_layout(scores: Scores, context: QueryContext) -> FixedPointLayout:
    """Return the fixed point for a simulation's exact scores: the full range for every real one."""
    real_fields = [score for score in scores.fields(context) if score.is_real_valued]
    ranges = [FixedPointRange(0.0, FULL_WIDTH)] * len(real_fields)
    return FixedPointLayout.from_ranges(_EXACT_COUNT_WIDTH, real_fields, ranges)
