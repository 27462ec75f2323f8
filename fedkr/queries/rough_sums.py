"""The sums of k-means in few bytes, for the thousands of candidates that a study tries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.em.cluster_model import ArrayShapes, NamedSums
from fedkr.core.em.scored_model import Trial
from fedkr.privacy.masked_integers import MAX_NUMPY_WIDTH, width_for
from fedkr.protocol.body import BadMessage, Body
from fedkr.protocol.named_arrays import Arrays, write_arrays
from fedkr.queries.base import ExpectedMagnitudes, Field, FixedPointRange, QueryContext
from fedkr.queries.model_sums import ModelSums
from fedkr.queries.multi_model import AskForTotal
from fedkr.queries.site_rows import QueriedSite

_BY_COLUMN = ("known", "pairs")
# The most steps that a total usually has for each row. One that has more is asked for again.
_STEPS_A_ROW = 32


@dataclass(frozen=True, eq=False)
class RoughSums(ModelSums):
    """They are in steps of the trial's grain. Under masks, dither does the rounding.

    Features that have the same gaps share one count: `firsts` has the first of each such run.
    """

    first_features: list[int] = field(default_factory=list)

    def field_shapes(self, at: int) -> ArrayShapes:
        shapes = super().field_shapes(at)
        return shapes | {name: (shapes[name][0], len(self.first_features)) for name in _BY_COLUMN}

    def check(self, site: QueriedSite) -> None:
        fits = self.first_features == sorted(
            set(self.first_features) & set(range(min(self.n_features, len(site.level_columns))))
        )
        if self.kind != "sum" or site.round or not (self.first_features and fits):
            raise BadMessage("its counts do not fit its columns")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, given: Arrays) -> NamedSums:
        found = super().measure_model(site, trial, given)
        found |= {name: found[name][:, self.first_features] for name in _BY_COLUMN}
        return found | {name: found[name] / own for name, own in _steps(trial.step).items()}

    def reply(self, site: QueriedSite) -> Body:
        """Whole numbers take fewer bytes without masks too."""
        found = self.measure(site)
        fitting = (n for n in ("sums", "line_loss") if np.abs(found[n]).max() < 2**53)
        whole = {name: np.rint(found[name]).astype(np.int64) for name in fitting}
        return write_arrays(site.codec, found | whole)

    def fixed_point_range(
        self, field: Field, shape: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        most = _STEPS_A_ROW * expected.n_rows
        widths = {"sums": width_for(most), "line_loss": width_for(8 * most * self.n_features)}
        width = (widths | {"loss": MAX_NUMPY_WIDTH}).get(field.name)
        return FixedPointRange(1.0, min(width, MAX_NUMPY_WIDTH)) if width else None


def _steps(grain: float) -> dict[str, float]:
    return {"sums": 16 * grain, "line_loss": (32 * grain) ** 2, "loss": grain**2}


def ask_trial_sums(ask: AskForTotal, gaps: bool, trials: Sequence[Trial]) -> list[NamedSums]:
    """What a `ModelSearch` asks of the sites. The run may keep its `gaps`."""
    if not all(trial.step for trial in trials):
        return ModelSums.ask_in_batches(ask, trials)
    origins = trials[0].cluster_model.level_columns
    is_first = (origins < 0) | (np.diff(origins, prepend=-1) != 0)
    firsts = np.flatnonzero(is_first).tolist() if gaps else [0]
    totals = RoughSums.ask_in_batches(ask, trials, first_features=firsts)
    lengths = np.diff([*firsts, len(origins)])
    for trial, total in zip(trials, totals, strict=True):
        total |= {name: np.repeat(total[name], lengths, axis=1) for name in _BY_COLUMN}
        total |= {name: total[name] * own for name, own in _steps(trial.step).items()}
        # Dither can leave something where there are no values, and a loss below zero.
        total["sums"] = np.where(total["known"] > 0, total["sums"], 0)
        total["line_loss"] = np.maximum(total["line_loss"], 0)
    return totals
