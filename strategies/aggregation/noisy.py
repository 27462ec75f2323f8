"""Noisy aggregation, for --epsilon: bounded parts, noise that the sites add, and a budget.

Every choice follows from releases that were paid for. A simulation's true figures go to the log,
and nowhere else.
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
from strategies.aggregation.base import NO_MODEL, OutgoingModel, QueryResult, Round
from strategies.aggregation.masked import MaskedAggregator, MaskedState
from strategies.aggregation.noisy_counts import NoisyRowCount, PersonEstimates
from strategies.aggregation.privacy_budget import PrivacyBudget

_STARVED = 0.25  # of what the step before cost
_LEAST_KEPT = 0.5
_PROFILE_SHARE = 0.15


@dataclass
class NoisyState(MaskedState):
    """All its figures are noisy."""

    bounds: Array | None = None
    row_count: NoisyRowCount = field(default_factory=NoisyRowCount, metadata={"key": "count"})
    persons: PersonEstimates = field(default_factory=PersonEstimates)
    # a row's inertia
    mean_inertia: float = field(default=0.0, metadata={"key": "spread"})
    reserved: float = 0.0  # as the budget's
    profile: dict[str, Array] = field(default_factory=dict)  # its totals, once they are paid for
    rounds: int = 0
    releases: int = 0
    step_rho: float = 0.0  # what the last step cost
    inertia_deviation: float = 0.0  # of the noise in the last round's inertia
    cluster_sizes: Array | None = None  # from the last step: lines of a cell and its rows


class NoisyAggregator(MaskedAggregator):
    """It shares the budget among the rounds, and keeps a count of the rows and their spread."""

    spends_privacy = True
    state: NoisyState

    def __init__(self, settings: Settings, sizes: Sizes) -> None:
        if not is_searched_exactly(sizes, "sum"):
            raise FedkrError(
                f"--epsilon needs an exact search, in which no row sways another's cell, and "
                f"{math.prod(sizes):,} cells are too many for that. Use fewer sets."
            )
        super().__init__(settings)
        self.settings, self.state = settings, NoisyState()
        self._check_first(simulated=True)
        self.bounds, self.budget = read_bounds(str(settings.bounds)), PrivacyBudget(settings)
        self.previous_mean_inertia = 0.0  # from which the last step's clip was chosen
        self.federation.greeting = lambda: {
            "rho": self.budget.remaining_rho + self.budget.reserved_rho
        }

    @property
    def estimated_rows(self) -> float:
        return self.state.row_count.estimate

    @property
    def scaled_bounds(self) -> Array:
        """The bounds, scaled."""
        scaling, bounds = self.federation.scaling, self.federation.bounds
        assert bounds is not None
        box, projection = (bounds - scaling.shift) / scaling.scale, self.federation.projection
        return projection.projected_bounds(np.abs(box).max()) if projection else box

    @property
    def allows_exact_totals(self) -> bool:
        return self.federation.for_research

    def signal_to_noise(self, rho: float) -> float:
        rows = self.estimated_rows / self.state.persons.noise_multiplier
        return noise_planning.signal_to_noise(rows, rho, self.federation.features)

    @property
    def effective_count(self) -> float:
        """The rows, in multiples of the most that one row or person can add to a count."""
        return self.estimated_rows / self.state.persons.max_rows

    def n_rounds(self, wanted: int) -> int:
        return self.state.rounds or wanted

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        super().connect(grid, sizes)
        federation = self.federation
        if categorical := federation.categorical_columns:
            exact = any(own.exact_levels for _, own in federation.schemas)
            columns = replace(federation.schema, exact_levels=exact)
            federation.adopt_schema(self.bounds.with_levels(columns, categorical))
        federation.bounds = self.bounds.feature_ranges(federation.schema)
        check_model_size(sizes, MAX_ROWS, federation.features)
        self.budget.n_sites = len(federation.sites)
        self.budget.simulated |= any(site.hello.for_research for site in federation.sites)
        self._check_first(self.budget.simulated)
        if self.settings.group and not self.settings.person:
            note(ROW_LEVEL_PRIVACY_NOTE)
        if not self.budget.simulated and self.settings.label:
            note("Left out: NMI, ARI, ACC and purity, since the sites tell no exact figure.")
        if self.budget.simulated:
            note(
                "This simulation draws its noise from the seed and logs the true inertia, so its "
                "run folder is not private. --noise secure does as real sites do."
            )

    def _check_first(self, simulated: bool) -> None:
        """The model of --init shows in this run's. A `simulated` run may go on from another."""
        if (first := self.federation.init_model) is None or self.settings.public_init:
            return
        privacy = first.details.get("privacy")
        if not isinstance(privacy, dict) or (privacy.get("simulated") and not simulated):
            raise FedkrError(
                "--epsilon can't protect the rows behind the model of --init, which has no "
                "guarantee. Start from a real run under --epsilon. Or, if that model is made from "
                "public rows or is published anyway, pass --public-init."
            )

    def total(
        self, query: Total, sending: OutgoingModel = NO_MODEL, share: float = 0.01
    ) -> QueryResult:
        share = min(0.9, share * self.budget.total_rho / (self.budget.remaining_rho or 1))
        return self._release(query.purpose, query, sending, share)

    def noise_forecast(self, sizes: Sizes, standard: bool) -> str:
        sites, settings = len(self.federation.sites), self.settings
        rho = self.budget.remaining_rho * (sites - settings.colluding) / sites
        return noise_planning.noise_forecast(
            sizes, rho, self.federation.features, bool(settings.person), standard
        )

    def reserve_for_profile(self) -> None:
        """Keep a part of the budget back for a profile."""
        self.state.reserved = self.budget.reserved_rho = _PROFILE_SHARE * self.budget.total_rho

    def reserved_total(self, query: Total, sending: OutgoingModel) -> QueryResult:
        self.state.reserved = self.budget.reserved_rho = 0.0
        return self._release(query.purpose, query, sending, 1.0)

    def round_total(self, round: Round) -> QueryResult | None:
        """The last round only scores the model."""
        rounds, federation, query = (
            self.n_rounds(self.settings.rounds),
            self.federation,
            round.outgoing.request.query,
        )
        if not len(shares := noise_planning.round_shares(rounds)[round.number - 1 :]):
            raise FedkrError(f"The privacy budget was shared among {rounds} rounds, no more.")
        assert isinstance(query, Total)
        truth = (
            replace(self.scores_to_request(round), only_for_scoring=True)
            if self.allows_exact_totals
            else None
        )
        query, share = query if len(shares) > 1 else OnlyScores(), shares[0] / shares.sum()
        part = self.step_total(f"round {round.number}", query, round.outgoing, share, truth)
        inertia, round.mean_inertia = (
            max(0.0, float(part.values["inertia"])),
            self.state.mean_inertia,
        )
        round.extra_metrics = {"inertia": inertia, "rows": federation.rows}
        if part.score:
            round.scores.add(part.score)
            round.extra_metrics = {"noisy_inertia": inertia}
        coverage = len(federation.sites) / (len(federation.sites) + len(federation.dropped))
        round.extra_metrics |= {"epsilon_spent": self.budget.spent_epsilon, "coverage": coverage}
        # A retry late in the run gets little, and a step on that would add more noise than fit.
        rho = self.budget.releases[-1]["rho"]
        if len(shares) == 1 or rho < _STARVED * self.state.step_rho:
            return None
        self.state.step_rho = rho
        return part

    def with_stand_ins(self, round: Round, values: FieldValues) -> FieldValues:
        """A lost site's part would take another release, and drown in the noise of two."""
        return values

    def damp_step(self, round: Round, stepped: Model) -> Model:
        """No step may follow the exact sizes that only a simulation has."""
        return stepped

    def step_total(
        self,
        purpose: str,
        query: Total,
        sending: OutgoingModel,
        share: float,
        truth: Scores | None = None,
    ) -> QueryResult:
        """A query about a model, clipped to suit its fit, and the inertia, which tells that fit."""
        state, shape, rho = (
            self.state,
            self.masked_sum.query_context(sending),
            share * self.budget.remaining_rho,
        )
        spread, diameter = (
            state.mean_inertia,
            float(np.linalg.norm(self.scaled_bounds[1] - self.scaled_bounds[0])),
        )
        clip = noise_planning.choose_clip(shape.model.sizes, self.signal_to_noise(rho)) * math.sqrt(
            spread
        )
        query = query.with_clipping(Clipping(min(clip, diameter), self.scaled_bounds), shape)
        # Far rows count in full once the noise is small beside the total.
        room = self.effective_count * math.sqrt(2 * rho * (0.02 if query.fields(shape) else 1))
        capped = CappedInertia(min(max(4, 0.02 * room) * spread, diameter**2))
        part = self._release(purpose, query, sending, share, capped, truth)
        state.inertia_deviation = float(part.noise["inertia"])
        trust = 1 / (1 + (state.inertia_deviation / (0.3 * spread * self.estimated_rows)) ** 2)
        estimate = spread + trust * (float(part.values["inertia"]) / self.estimated_rows - spread)
        self.previous_mean_inertia, state.mean_inertia = (
            spread,
            max(estimate, spread / 8, 1e-30 * diameter**2),
        )
        return part

    def _release(
        self,
        purpose: str,
        query: Total,
        sending: OutgoingModel,
        share: float,
        inertia: CappedInertia | None = None,
        truth: Scores | None = None,
    ) -> QueryResult:
        """`share` is of the budget that is left, at each attempt."""
        budget, count = self.budget, self.state.row_count

        def request() -> Request:
            if sending.request.round and purpose == budget.releases[-1]["purpose"]:
                note(f"The retry of {purpose} is paid for too, so the rounds from here get less.")
            shape, rho = self.masked_sum.query_context(sending), budget.rho_for_share(share)
            number, clips = len(budget.releases) + 1, self._clips(query, shape, inertia)
            private = Private(query, rho, count.upper_bound, number, inertia).with_person_clips(
                clips
            )
            budget.charge(purpose, rho, private.mechanism(shape))
            exact = [own for own in truth.fields(shape) if own.is_real_valued] if truth else []
            layout = (
                FixedPointLayout.from_ranges(
                    4, exact, [FixedPointRange(0.0, FULL_WIDTH)] * len(exact)
                )
                if truth
                else None
            )
            return replace(sending.request, query=private, scores=truth, layout=layout)

        found = self.masked_sum.ask(self.grid, request, sending)
        assert isinstance(private := found.request.query, Private)
        noisy, fields = (
            private.mechanism(found.context).decode_totals(found.values),
            released_fields(query, found.context),
        )
        if private.person_clips and query.parts_cancel:
            self.state.persons.update_clips(
                query, fields, private.person_clips, noisy.pop(PERSON_LENGTHS_FIELD)
            )
            noisy |= self._unclipped(noisy, fields)
        for own in (
            own
            for own in fields
            if own.n_row_count_entries and not (private.person_clips and query.parts_cancel)
        ):
            count.add(noisy[own.name], own.n_row_count_entries, bool(self.federation.dropped))
            self.federation.total_rows = round(self.estimated_rows)
        shapes = {own.name: own.shape for own in private.bounded_fields(found.context)}
        values = {name: own.value.reshape(shapes[name]) for name, own in noisy.items()}
        score = truth.read_totals(extract_scores(found.values)) if truth else None
        return QueryResult(
            query, values, None, score, {n: own.noise_sd for n, own in noisy.items()}
        )

    def _clips(
        self, query: Total, shape: QueryContext, inertia: Total | None
    ) -> PersonClips | None:
        if not self.settings.person:
            return None
        fields = released_fields(query, shape)
        if isinstance(query, PersonSizes):  # which counts persons, and not their rows
            return PersonClips(MAX_ROWS, np.ones(len(fields)))
        return self.state.persons.clips(query, fields, int(inertia is not None))

    def _unclipped(
        self, noisy: dict[str, NoisyTotal], fields: list[Field]
    ) -> dict[str, NoisyTotal]:
        """Made up for what the persons' clips took off, where a count of the rows tells that."""
        counted = [
            noisy[f.name].value[: f.n_row_count_entries].sum()
            for f in fields
            if f.n_row_count_entries
        ]
        kept = float(np.clip(counted[0] / self.estimated_rows, _LEAST_KEPT, 1)) if counted else 1.0
        return {
            f.name: NoisyTotal(noisy[f.name].value / kept, noisy[f.name].noise_sd / kept)
            for f in fields
        }

    def config_entries(self) -> dict[str, Any]:
        sizes = self.state.cluster_sizes
        found = {} if sizes is None else {"noisy_clusters": sizes.tolist()}
        if self.state.inertia_deviation:
            found["inertia_deviation"] = self.state.inertia_deviation
        return {"privacy": self.budget.statement()} | found

    def saved_state(self) -> MaskedState:
        self.state.bounds, self.state.releases = self.federation.bounds, len(self.budget.releases)
        return super().saved_state()

    def resume(self, saved: dict[str, Any], sent: list[Broadcast], sizes: Sizes) -> None:
        state, settings = self.state, self.settings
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
        super().resume(saved, sent, sizes)
