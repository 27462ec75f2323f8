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
from fedkr.core.search.rows import searched_exactly
from fedkr.data.bounds import read_bounds
from fedkr.errors import FedkrError, note
from fedkr.limits import MAX_ROWS, Sizes, check_model_fits
from fedkr.privacy.mechanism import Noisy
from fedkr.privacy.ring import FULL_WIDTH, Values
from fedkr.protocol.broadcast import Broadcast
from fedkr.queries.base import Clipping, Field, OnlyScores, Range, Shape, Total
from fedkr.queries.fixed_point import Layout
from fedkr.queries.noisy import CappedInertia, Private, released
from fedkr.queries.persons import LENGTHS, PersonClips, PersonSizes
from fedkr.queries.request import Request, scores_among
from fedkr.queries.scores import Scores
from fedkr.settings import Settings
from fedkr.settings.privacy import ROWS_NOT_PERSONS
from strategies.aggregation import plan
from strategies.aggregation.base import NO_MODEL, Part, Round, Sending
from strategies.aggregation.budget import Budget
from strategies.aggregation.masked import MaskedAggregator, MaskedState
from strategies.aggregation.persons import Persons
from strategies.aggregation.row_count import RowCount

_STARVED = 0.25  # of what the step before cost
_LEAST_KEPT = 0.5
_PROFILE_SHARE = 0.15


@dataclass
class NoisyState(MaskedState):
    """All its figures are noisy."""

    bounds: Array | None = None
    count: RowCount = field(default_factory=RowCount)
    persons: Persons = field(default_factory=Persons)
    spread: float = 0.0  # a row's inertia
    reserved: float = 0.0  # as the budget's
    profile: dict[str, Array] = field(default_factory=dict)  # its totals, once they are paid for
    rounds: int = 0
    releases: int = 0
    step_rho: float = 0.0  # what the last step cost
    inertia_deviation: float = 0.0  # of the noise in the last round's inertia
    cluster_sizes: Array | None = None  # from the last step: lines of a cell and its rows


class NoisyAggregator(MaskedAggregator):
    """It shares the budget among the rounds, and keeps a count of the rows and their spread."""

    spends = True
    state: NoisyState

    def __init__(self, settings: Settings, sizes: Sizes) -> None:
        if not searched_exactly(sizes, "sum"):
            raise FedkrError(
                f"--epsilon needs an exact search, in which no row sways another's cell, and "
                f"{math.prod(sizes):,} cells are too many for that. Use fewer sets."
            )
        super().__init__(settings)
        self.settings, self.state = settings, NoisyState()
        self._check_first(simulated=True)
        self.bounds, self.budget = read_bounds(str(settings.bounds)), Budget(settings)
        self.earlier_spread = 0.0  # from which the last step's clip was chosen
        self.federation.greeting = lambda: {"rho": self.budget.left + self.budget.reserved}

    @property
    def rows(self) -> float:
        return self.state.count.estimate

    @property
    def box(self) -> Array:
        """The bounds, scaled."""
        scaling, bounds = self.federation.scaling, self.federation.bounds
        assert bounds is not None
        box, projection = (bounds - scaling.shift) / scaling.scale, self.federation.projection
        return projection.box(np.abs(box).max()) if projection else box

    @property
    def knows_data(self) -> bool:
        return self.federation.for_research

    def strength(self, rho: float) -> float:
        rows = self.rows / self.state.persons.dilution
        return plan.strength(rows, rho, self.federation.features)

    @property
    def units(self) -> float:
        """The rows, in multiples of the most that one row or person can add to a count."""
        return self.rows / self.state.persons.most_rows

    def rounds(self, wanted: int) -> int:
        return self.state.rounds or wanted

    def connect(self, grid: Grid, sizes: Sizes) -> None:
        super().connect(grid, sizes)
        federation = self.federation
        if categorical := federation.categorical:
            exact = any(own.exact_levels for _, own in federation.schemas)
            columns = replace(federation.schema, exact_levels=exact)
            federation.adopt(self.bounds.with_levels(columns, categorical))
        federation.bounds = self.bounds.of(federation.schema)
        check_model_fits(sizes, MAX_ROWS, federation.features)
        self.budget.sites = len(federation.sites)
        self.budget.simulated |= any(site.hello.for_research for site in federation.sites)
        self._check_first(self.budget.simulated)
        if self.settings.group and not self.settings.person:
            note(ROWS_NOT_PERSONS)
        if not self.budget.simulated and self.settings.label:
            note("Left out: NMI, ARI, ACC and purity, since the sites tell no exact figure.")
        if self.budget.simulated:
            note(
                "This simulation draws its noise from the seed and logs the true inertia, so its "
                "run folder is not private. --noise secure does as real sites do."
            )

    def _check_first(self, simulated: bool) -> None:
        """The model of --init shows in this run's. A `simulated` run may go on from another."""
        if (first := self.federation.first) is None or self.settings.public_init:
            return
        privacy = first.details.get("privacy")
        if not isinstance(privacy, dict) or (privacy.get("simulated") and not simulated):
            raise FedkrError(
                "--epsilon can't protect the rows behind the model of --init, which has no "
                "guarantee. Start from a real run under --epsilon. Or, if that model is made from "
                "public rows or is published anyway, pass --public-init."
            )

    def total(self, query: Total, sending: Sending = NO_MODEL, share: float = 0.01) -> Part:
        share = min(0.9, share * self.budget.total / (self.budget.left or 1))
        return self._release(query.purpose, query, sending, share)

    def forecast(self, sizes: Sizes, standard: bool) -> str:
        sites, settings = len(self.federation.sites), self.settings
        rho = self.budget.left * (sites - settings.colluding) / sites
        return plan.forecast(sizes, rho, self.federation.features, bool(settings.person), standard)

    def reserve(self) -> None:
        """Keep a part of the budget back for a profile."""
        self.state.reserved = self.budget.reserved = _PROFILE_SHARE * self.budget.total

    def reserved_total(self, query: Total, sending: Sending) -> Part:
        self.state.reserved = self.budget.reserved = 0.0
        return self._release(query.purpose, query, sending, 1.0)

    def round_total(self, round: Round) -> Part | None:
        """The last round only scores the model."""
        rounds, federation, query = (
            self.rounds(self.settings.rounds),
            self.federation,
            round.sending.request.query,
        )
        if not len(shares := plan.round_shares(rounds)[round.number - 1 :]):
            raise FedkrError(f"The privacy budget was shared among {rounds} rounds, no more.")
        assert isinstance(query, Total)
        truth = replace(self.scores_for(round), apart=True) if self.knows_data else None
        query, share = query if len(shares) > 1 else OnlyScores(), shares[0] / shares.sum()
        part = self.step_total(f"round {round.number}", query, round.sending, share, truth)
        inertia, round.spread = max(0.0, float(part.values["inertia"])), self.state.spread
        round.figures = {"inertia": inertia, "rows": federation.rows}
        if part.score:
            round.scores.add(part.score)
            round.figures = {"noisy_inertia": inertia}
        coverage = len(federation.sites) / (len(federation.sites) + len(federation.dropped))
        round.figures |= {"epsilon_spent": self.budget.epsilon, "coverage": coverage}
        # A retry late in the run gets little, and a step on that would add more noise than fit.
        rho = self.budget.releases[-1]["rho"]
        if len(shares) == 1 or rho < _STARVED * self.state.step_rho:
            return None
        self.state.step_rho = rho
        return part

    def with_stand_ins(self, round: Round, values: Values) -> Values:
        """A lost site's part would take another release, and drown in the noise of two."""
        return values

    def damped(self, round: Round, stepped: Model) -> Model:
        """No step may follow the exact sizes that only a simulation has."""
        return stepped

    def step_total(
        self,
        purpose: str,
        query: Total,
        sending: Sending,
        share: float,
        truth: Scores | None = None,
    ) -> Part:
        """A query about a model, clipped to suit its fit, and the inertia, which tells that fit."""
        state, shape, rho = self.state, self.sum.shape(sending), share * self.budget.left
        spread, diameter = state.spread, float(np.linalg.norm(self.box[1] - self.box[0]))
        clip = plan.choose_clip(shape.model.sizes, self.strength(rho)) * math.sqrt(spread)
        query = query.clipped(Clipping(min(clip, diameter), self.box), shape)
        # Far rows count in full once the noise is small beside the total.
        room = self.units * math.sqrt(2 * rho * (0.02 if query.fields(shape) else 1))
        capped = CappedInertia(min(max(4, 0.02 * room) * spread, diameter**2))
        part = self._release(purpose, query, sending, share, capped, truth)
        state.inertia_deviation = float(part.noise["inertia"])
        trust = 1 / (1 + (state.inertia_deviation / (0.3 * spread * self.rows)) ** 2)
        estimate = spread + trust * (float(part.values["inertia"]) / self.rows - spread)
        self.earlier_spread, state.spread = spread, max(estimate, spread / 8, 1e-30 * diameter**2)
        return part

    def _release(
        self,
        purpose: str,
        query: Total,
        sending: Sending,
        share: float,
        inertia: CappedInertia | None = None,
        truth: Scores | None = None,
    ) -> Part:
        """`share` is of the budget that is left, at each attempt."""
        budget, count = self.budget, self.state.count

        def request() -> Request:
            if sending.request.round and purpose == budget.releases[-1]["purpose"]:
                note(f"The retry of {purpose} is paid for too, so the rounds from here get less.")
            shape, rho = self.sum.shape(sending), budget.affordable(share)
            number, clips = len(budget.releases) + 1, self._clips(query, shape, inertia)
            private = Private(query, rho, count.at_most, number, inertia).for_persons(clips)
            budget.charge(purpose, rho, private.mechanism(shape))
            exact = [own for own in truth.fields(shape) if own.real] if truth else []
            layout = Layout.of(4, exact, [Range(0.0, FULL_WIDTH)] * len(exact)) if truth else None
            return replace(sending.request, query=private, scores=truth, layout=layout)

        found = self.sum.ask(self.grid, request, sending)
        assert isinstance(private := found.request.query, Private)
        noisy, fields = (
            private.mechanism(found.shape).read(found.values),
            released(query, found.shape),
        )
        if private.person and query.cancels:
            self.state.persons.learn(query, fields, private.person, noisy.pop(LENGTHS))
            noisy |= self._unclipped(noisy, fields)
        for own in (
            own for own in fields if own.row_lines and not (private.person and query.cancels)
        ):
            count.add(noisy[own.name], own.row_lines, bool(self.federation.dropped))
            self.federation.total_rows = round(self.rows)
        shapes = {own.name: own.shape for own in private.bounded_fields(found.shape)}
        values = {name: own.value.reshape(shapes[name]) for name, own in noisy.items()}
        score = truth.score(scores_among(found.values)) if truth else None
        return Part(query, values, None, score, {n: own.deviation for n, own in noisy.items()})

    def _clips(self, query: Total, shape: Shape, inertia: Total | None) -> PersonClips | None:
        if not self.settings.person:
            return None
        fields = released(query, shape)
        if isinstance(query, PersonSizes):  # which counts persons, and not their rows
            return PersonClips(MAX_ROWS, np.ones(len(fields)))
        return self.state.persons.clips(query, fields, int(inertia is not None))

    def _unclipped(self, noisy: dict[str, Noisy], fields: list[Field]) -> dict[str, Noisy]:
        """Made up for what the persons' clips took off, where a count of the rows tells that."""
        counted = [noisy[f.name].value[: f.row_lines].sum() for f in fields if f.row_lines]
        kept = float(np.clip(counted[0] / self.rows, _LEAST_KEPT, 1)) if counted else 1.0
        return {
            f.name: Noisy(noisy[f.name].value / kept, noisy[f.name].deviation / kept)
            for f in fields
        }

    def facts(self) -> dict[str, Any]:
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
        self.budget.reserved = state.reserved
        super().resume(saved, sent, sizes)
