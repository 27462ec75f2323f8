"""--epsilon: Lloyd's steps on clipped residuals, with noise that the sites add.

Every choice follows from releases that were paid for. A simulation's true figures go to the log,
and nowhere else.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array, Model
from fedkr.core.update import movement
from fedkr.data.bounds import read_bounds
from fedkr.errors import FedkrError, note
from fedkr.limits import MAX_ROWS, check_model_fits, format_sets
from fedkr.privacy.mechanism import Noisy
from fedkr.privacy.releases import Headcount, Release, Step
from fedkr.privacy.ring import Values
from fedkr.protocol.questions import Private, Scores
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.settings.privacy import ROWS_NOT_PERSONS
from fedkr.storage.model_file import SavedModel
from strategies.secure import denoising, plan, private_start, table
from strategies.secure.base import MaskedState, MaskedStrategy
from strategies.secure.budget import Budget
from strategies.secure.private_scaling import private_scaling
from strategies.secure.round import MaskedRound
from strategies.secure.row_count import RowCount
from strategies.secure.totals import Sending

_HEADCOUNT_SHARE, _STARVED = 0.012, 0.25
_SETTLED = 0.05  # of the spread: the squared shift of a centroid that keeps its rows


@dataclass
class PrivateState(MaskedState):
    """Its `spread` and `rows` are noisy too."""

    bounds: Array | None = None
    count: RowCount = field(default_factory=RowCount)
    rounds: int = 0
    releases: int = 0
    step_rho: float = 0.0  # what the last step cost
    inertia_deviation: float = 0.0  # of the noise in the last round's inertia
    cluster_sizes: Array | None = None  # noisy, from the last step: lines of a cell and its rows


@dataclass(frozen=True)
class NoisyStep:
    release: Step
    found: dict[str, Noisy]
    rho: float


class PrivateKMeans(MaskedStrategy[NoisyStep]):
    State = PrivateState
    state: PrivateState

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        if not self.exact_search:
            raise FedkrError(
                f"--epsilon needs an exact search, in which no row sways another's cell, and "
                f"{math.prod(self.sizes):,} cells are too many for that. Use fewer sets."
            )
        self.bounds, self.budget = read_bounds(str(settings.bounds)), Budget(settings)
        if settings.resume:
            self.budget.load()
        self.federation.greeting = lambda: {"rho": self.budget.left}
        self._centre: private_start.Centre | None = None

    @property
    def rounds(self) -> int:
        return self.state.rounds or self.settings.rounds

    def losses(self, round: int) -> tuple[str, ...]:
        return ()

    def facts(self) -> dict[str, Any]:
        sizes = self.state.cluster_sizes
        found = {} if sizes is None else {"noisy_clusters": sizes.tolist()}
        if self.state.inertia_deviation:
            found["inertia_deviation"] = self.state.inertia_deviation
        return {"privacy": self.budget.statement()} | found

    def saved_model(self) -> SavedModel | None:
        saved = super().saved_model()
        return saved and replace(saved, details={"privacy": self.budget.statement()})

    def connect(self, grid: Grid) -> None:
        super().connect(grid)
        federation = self.federation
        federation.bounds = self.bounds.of(federation.schema)
        check_model_fits(self.sizes, MAX_ROWS, federation.features)
        self.budget.sites = len(federation.sites)
        self.budget.simulated |= any(site.hello.for_research for site in federation.sites)
        if self.settings.group:
            note(ROWS_NOT_PERSONS)
        if self.budget.simulated:
            note(
                "This simulation draws its noise from the seed and logs the true inertia, so its "
                "run folder is not private. --noise secure does as real sites do."
            )

    def before_checkpoint(self) -> None:
        super().before_checkpoint()
        self.state.bounds, self.state.releases = self.federation.bounds, len(self.budget.releases)

    def resumed(self, grid: Grid) -> None:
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
        super().resumed(grid)

    def prepare(self, grid: Grid) -> None:
        federation, settings = self.federation, self.settings
        ask = partial(self._ask_at_start, grid)
        assert federation.bounds is not None
        if federation.for_research:
            self.totals.check_data(grid)
            table.agree_on_classes(self.totals, grid)
        found = ask("row count", Headcount(), _HEADCOUNT_SHARE)
        self._count(found["rows"], 1)
        strength = self._strength(self.budget.total)
        for doubt in self.state.count.doubts(found["clipped"], strength, settings.delta):
            note(doubt)
        federation.scaling = private_scaling(
            ask,
            federation.scaling_method,
            settings.missing,
            federation.schema,
            federation.bounds,
            self._rows,
        )
        self._centre = private_start.find_centre(ask, self._box, self._rows, strength)
        self.state.spread = self._centre.spread

    def begin(self, grid: Grid) -> Tensors:
        if self._centre is None:
            self.prepare(grid)
        assert self._centre is not None
        settings, features, left = self.settings, self.federation.features, self.budget.left
        if settings.auto_sets:
            self.sizes = plan.choose_sizes(self._strength(left), self._rows, features)
            note(
                f"--sets auto chose {format_sets(self.sizes)} for the lowest inertia at this "
                "--epsilon. That is no count of the data's clusters."
            )
        rng, fit = stream(settings.seed, "private start"), None
        if side := private_start.histogram_side(self._rows, left, features):
            ask, share = partial(self._ask_at_start, grid), left / self.budget.total
            fit = private_start.from_histogram(
                ask, self._centre, self._box, side, self.sizes, share, rng
            )
        self.state.rounds = settings.rounds
        if settings.auto_rounds or settings.auto_sets:
            wanted = plan.choose_rounds(self.sizes, self._strength(self.budget.left), bool(fit))
            self.state.rounds = min(settings.rounds, wanted)
        if fit is None:
            return private_start.from_the_mean(self._centre, self.sizes, rng).sets
        model, self.state.spread = fit
        return model.sets

    def play(self, grid: Grid, round: MaskedRound, sending: Sending) -> NoisyStep:
        shares = plan.round_shares(self.rounds)[round.number - 1 :]
        if not len(shares):
            raise FedkrError(f"The privacy budget was shared among {self.rounds} rounds, no more.")
        share, last, spread = shares[0] / shares.sum(), len(shares) == 1, self.state.spread
        strength = self._strength(share * self.budget.left)
        diameter = self._diameter
        clip = min(plan.choose_clip(self.sizes, strength) * math.sqrt(spread), diameter)
        # Far rows count in full once the noise is small beside the total.
        room = self._rows * math.sqrt(2 * share * self.budget.left * (1 if last else 0.02))
        release = Step(0.0 if last else clip, min(max(4, 0.02 * room) * spread, diameter**2))
        truth = Scores(4, table=round.table(last)) if self.federation.for_research else None
        found, values = self._ask(grid, f"round {round.number}", release, share, sending, truth)
        if not last:
            self._count(found["counts"], self.sizes[0])
        inertia = max(0.0, float(found["inertia"].value[0]))
        round.figures = {"inertia": inertia, "rows": self.federation.rows}
        if truth:
            round.record(
                {name.removeprefix("true_"): v for name, v in values.items() if "true_" in name},
                truth,
            )
            round.figures = {"inertia": round.scores.total("inertia"), "noisy_inertia": inertia}
        sites = len(self.federation.sites)
        round.figures |= {"epsilon_spent": self.budget.epsilon}
        round.figures |= {"coverage": sites / (sites + len(self.federation.dropped))}
        return NoisyStep(release, found, self.budget.releases[-1]["rho"])

    def combine(self, round: int, updates: Iterator[NoisyStep]) -> Tensors:
        [step], model, spread = updates, self.model, self.state.spread
        found, clip, rows = step.found, step.release.clip, self._rows
        self.state.inertia_deviation = float(found["inertia"].deviation)
        trust = 1 / (1 + (found["inertia"].deviation / (0.3 * spread * rows)) ** 2)
        estimate = spread + trust * (found["inertia"].value[0] / rows - spread)
        self.state.spread = max(float(estimate), spread / 8, 1e-30 * self._diameter**2)
        # A retry late in the run gets little, and a step on that would add more noise than fit.
        if not clip or step.rho < _STARVED * self.state.step_rho:
            return model.sets
        self.state.step_rho = step.rho
        sizes = denoising.cluster_sizes(model, found, rows)
        model = denoising.noisy_step(model, found, rows, clip, max(1.0, math.sqrt(spread) / clip))
        # The counts are of the model before this step, and early steps move many rows.
        settled = round > 2 or movement(self.model, model) < _SETTLED * spread * len(model.vectors)
        self.state.cluster_sizes = sizes if settled else None
        if len(self.sizes) == 1:
            model = model.replace(np.clip(model.vectors, *self._box))
        if round < self.rounds - 2:
            counts = replace(
                found["counts"], value=denoising.line_counts(model, found["counts"], rows)
            )
            # Each half must have rows enough for its mean to stand out of the noise.
            least = max(2.0, 2 * found["sums"].deviation * math.sqrt(model.features) / clip)
            rng = stream(self.settings.seed, "split", round)
            model = denoising.revived(model, counts, least, math.sqrt(self.state.spread), rng)
        return model.sets

    @property
    def _rows(self) -> float:
        return self.state.count.estimate

    @property
    def _box(self) -> Array:
        scaling, bounds = self.federation.scaling, self.federation.bounds
        assert bounds is not None
        return (bounds - scaling.shift) / scaling.scale

    @property
    def _diameter(self) -> float:
        return float(np.linalg.norm(self._box[1] - self._box[0]))

    def _strength(self, rho: float) -> float:
        return plan.strength(self._rows, rho, self.federation.features)

    def _count(self, counts: Noisy, lines: int) -> None:
        self.state.count.add(counts, lines, bool(self.federation.dropped))
        self.federation.total_rows = round(self._rows)

    def _ask_at_start(
        self, grid: Grid, purpose: str, release: Release, share: float, model: Model | None = None
    ) -> dict[str, Noisy]:
        sending = self.sending(model, 0.0) if model else Sending()
        share = min(0.9, share * self.budget.total / (self.budget.left or 1))
        return self._ask(grid, purpose, release, share, sending, None)[0]

    def _ask(
        self,
        grid: Grid,
        purpose: str,
        release: Release,
        share: float,
        sending: Sending,
        truth: Scores | None,
    ) -> tuple[dict[str, Noisy], Values]:
        """`share` is of the budget that is left, at each attempt."""

        def question() -> Private:
            if purpose.startswith("round") and purpose == self.budget.releases[-1]["purpose"]:
                note(f"The retry of {purpose} is paid for too, so the rounds from here get less.")
            shape = self.totals.shape(sending)

            def asked(rho: float) -> Private:
                most_rows = self.state.count.at_most
                return Private(release, rho, most_rows, len(self.budget.releases), truth)

            wanted = share * self.budget.left
            return asked(self.budget.charge(purpose, wanted, lambda r: asked(r).mechanism(shape)))

        total = self.totals.ask_anew(grid, question, sending)
        assert isinstance(total.question, Private)
        return total.question.mechanism(total.shape).read(total.values), total.values
