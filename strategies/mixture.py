"""A mixture of Gaussians and categories, by EM on totals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.em.candidate import Candidate
from fedkr.core.em.k_means import Columns, by_bic, restarts
from fedkr.core.em.known_means import KnownMeans
from fedkr.core.em.mixture import Mixture
from fedkr.core.em.search import Search, Tried, bic_of
from fedkr.core.em.variance_floor import RAISED, VarianceFloor
from fedkr.core.model import Array, Model
from fedkr.errors import FedkrError, listing, note
from fedkr.protocol.precision import for_broadcast
from fedkr.protocol.tensors import Tensors
from fedkr.queries.candidates import MixtureSums
from fedkr.queries.request import Request
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from strategies.aggregation.base import Part
from strategies.base import ClusteringStrategy
from strategies.server.state import State
from strategies.trials import Trials, next_candidate, with_candidate

_ROWS_A_NUMBER = 4  # that a covariance matrix needs
_WIDEST_MATRIX, _MOST_VALUES = 200, 2**24  # by default, and at all
_PATIENCE = 2
_SHARE_VARIANCE = 1e-4  # so that a codec keeps small shares of a level


@dataclass
class MixtureState(State):
    """The next round's mixture, but for its means."""

    covariance: str = ""
    weights: Array | None = None
    covariances: Array | None = None
    floor: VarianceFloor | None = None


class GaussianMixture(ClusteringStrategy[Part]):
    """Numbers are Gaussian and categories multinomial, so categories alone give latent classes.

    Each round is the EM step that the pooled rows would give. Means that the caller gives start
    with equal weights, and with each column's variance over all the rows.

    >>> strategy = GaussianMixture(fedkr.settings.Settings(strategy="mixture", sets=3))
    """

    State, asks = MixtureState, MixtureSums
    state: MixtureState

    def __init__(self, settings: Settings) -> None:
        if max(map(len, settings.shapes)) > 1 or settings.budget:
            raise FedkrError(
                "A mixture has one set of clusters. Give --sets one number, a range or auto."
            )
        super().__init__(settings)

    def begin(self, grid: Grid) -> Tensors:
        self.prepare()
        trials = Trials(self)
        columns, first = trials.columns, self._first(trials, Model.of([trials.columns.means[None]]))
        search = trials.search(2 * len(columns.means) + first.covariances[0].size // 2)
        first = self._without_wild_rows(search, first)
        if self.settings.auto_sets:
            tried = by_bic(search, first, self.settings.site_effects)
            each = [trials.chosen(tried, lambda own: np.nan)]
        else:
            each = search.improved(
                search.best_of(self._seeds(search, first, trials.k_means())), _PATIENCE
            )
        best = min(each, key=bic_of)
        if isinstance(best.candidate, Mixture) and best.candidate.collapsed.any():
            assert self.state.floor is not None
            self.state.floor.lift(best.candidate.collapsed)
            best = min(each := search.finished(each), key=bic_of)
        if (
            len(each) > 1
            and best.candidate.model.cells > 1
            and bic_of(search.best_of([[first]])[0]) <= bic_of(best)
        ):
            note("The measures find no clusters: a single one has a lower BIC than these sizes.")
        self._keep(best.candidate)
        return trials.adopt(best, each).sets

    def go_on_from(self, first: SavedModel) -> Tensors:
        """A model of k-means gives only its means."""
        if len(first.model.sizes) > 1:
            raise FedkrError("A mixture has one set of clusters, and the model of --init several.")
        if isinstance(mixture := first.candidate(), Mixture):
            if self.settings.covariance not in ("auto", mixture.covariance):
                raise FedkrError(
                    f"The model of --init has --covariance {mixture.covariance}. Leave that out."
                )
            self.state.covariance = mixture.covariance
            self._first(Trials(self), first.model)
            assert self.state.floor is not None
            self.state.floor.lift(
                np.isin(range(mixture.numeric.sum()), first.details.get("raised", []))
            )
            self._keep(mixture)
        return super().go_on_from(first)

    def able_to_step(self, candidate: Candidate) -> Candidate:
        assert isinstance(candidate, Mixture) and self.state.floor is not None
        return replace(candidate, floor=replace(self.state.floor, adapts=False))

    @staticmethod
    def _seeds(search: Search, like: Mixture, k_means: list[Tried]) -> list[list[Mixture]]:
        """For each size: from its best k-means fit, and from some others."""
        count = search.width - 1
        starts = [start for own in k_means for start in restarts(search, own, count)]
        others = iter(search.settle(starts) if starts else ())
        return [
            [like.restarted(*own) for own in (found, *islice(others, count))] for found in k_means
        ]

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """Means are rounded as finely as the narrowest cluster needs."""
        model = Model.of(tensors)
        if self.state.weights is None:
            self._keep(self._first(Trials(self), model))
        mixture = self._mixture(model)
        least = mixture.variances.min(initial=np.inf if mixture.numeric.all() else _SHARE_VARIANCE)
        return *for_broadcast(least * model.features, model, False), 1

    def request(self, round: int) -> Request:
        return with_candidate(super().request(round), self._mixture(self.model), self)

    def combine(self, round: int, updates: Iterator[Part]) -> Tensors:
        self._keep(mixture := next_candidate(self._mixture(self.model), updates, self))
        return mixture.model.sets

    def losses(self, round: int) -> tuple[str, ...]:
        return "inertia", "log_likelihood"

    def saved_model(self) -> SavedModel | None:
        saved, floor = super().saved_model(), self.state.floor
        details: dict[str, Any] = {"mixture": self.state.covariance}
        if floor and floor.adapts and (floor.shares == RAISED).any():
            details["raised"] = np.flatnonzero(floor.shares == RAISED).tolist()
        return saved and replace(saved, details=saved.details | details)

    def remark_on_sizes(self, sizes: Array) -> None:
        super().remark_on_sizes(sizes)
        schema, floor = self.federation.schema, self.state.floor
        if floor and floor.adapts and (raised := floor.shares == RAISED).any():
            names = np.array(schema.feature_names)[~schema.indicators][raised].tolist()
            note(
                f"A cluster would collapse onto one value of {listing(list(map(repr, names)))}, so "
                f"its variance there is at least {RAISED:g} of the column's. See --variance-floor."
            )

    def _mixture(self, model: Model) -> Mixture:
        state, origins = self.state, self.federation.schema.level_origins
        assert state.weights is not None and state.covariances is not None
        tied = state.covariance == "tied"
        return Mixture(
            model,
            origins,
            state.weights,
            state.covariances,
            state.floor,
            tied,
            offsets=self.has_offsets,
        )

    def _keep(self, mixture: Candidate) -> None:
        assert isinstance(mixture, Mixture)
        self.state.weights, self.state.covariances = mixture.weights, mixture.covariances

    def _first(self, trials: Trials, model: Model) -> Mixture:
        """With equal weights, and each column's own variance."""
        state, columns = self.state, trials.columns
        if state.floor is None:
            state.covariance = state.covariance or self._covariance(columns, trials.clusters)
            variances = columns.variances[columns.origins < 0]
            state.floor = VarianceFloor.of(variances, self.settings.variance_floor)
        return Mixture.around(KnownMeans(model, columns.origins), state.floor, state.covariance)

    def _without_wild_rows(self, search: Search, one: Mixture) -> Mixture:
        """Fit one cluster, and take the columns' variances from that, for the floor."""
        floor = VarianceFloor.of(one.variances[0], 0.0)
        one = replace(one, floor=floor)
        for _ in range(2):  # the first step finds the mean, about which the second keeps its digits
            one = one.stepped(search.ask([one])[0])
        assert self.state.floor is not None
        # With gaps or in fixed point these are rough, so they count only where they differ much.
        swamped = one.variances[0] < self.state.floor.columns / 4
        self.state.floor.columns = np.where(
            swamped & self.state.floor.varies, one.variances[0], self.state.floor.columns
        )
        return replace(
            one, floor=self.state.floor, covariances=self.state.floor.applied(one.covariances)
        )

    def _covariance(self, columns: Columns, clusters: int) -> str:
        asked, numbers = self.settings.covariance, int((columns.origins < 0).sum())
        if not numbers:
            return "diag"
        if (
            asked in ("full", "tied")
            and numbers**2 * (clusters if asked == "full" else 1) > _MOST_VALUES
        ):
            raise FedkrError(
                f"{numbers:,} columns are too many for {asked}. Use --covariance diag."
            )
        if asked != "auto":
            return asked
        rows, needed = self.federation.rows, _ROWS_A_NUMBER * (numbers + 1)
        clusters = 2 if self.settings.auto_sets else clusters
        if rows >= needed * clusters and numbers <= _WIDEST_MATRIX:
            return "full"
        chosen = "tied" if rows >= needed and numbers <= _WIDEST_MATRIX else "diag"
        note(
            f"{rows:,} rows can't bear a full covariance of {numbers:,} columns for each cluster, "
            f"so it is {chosen}. See --covariance."
        )
        return chosen
