"""The sums of k-means in few bytes, for the thousands of candidates that a study tries."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.em.cluster_model import Shapes, Sums
from fedkr.core.em.search import Trial
from fedkr.privacy.ring import WIDEST, width_for
from fedkr.protocol.arrays import Arrays, write_arrays
from fedkr.protocol.body import BadMessage, Body
from fedkr.queries.base import Expected, Field, Range, Shape
from fedkr.queries.model_sums import ModelSums
from fedkr.queries.models import Ask
from fedkr.queries.site import AskedSite

_BY_COLUMN = ("known", "pairs")
# The most steps that a total usually has for each row. One that has more is asked for again.
_STEPS_A_ROW = 32


@dataclass(frozen=True, eq=False)
class RoughSums(ModelSums):
    """They are in steps of the trial's grain. Under masks, dither does the rounding.

    Features that have the same gaps share one count: `firsts` has the first of each such run.
    """

    firsts: list[int] = field(default_factory=list)

    def shapes(self, at: int) -> Shapes:
        shapes = super().shapes(at)
        return shapes | {name: (shapes[name][0], len(self.firsts)) for name in _BY_COLUMN}

    def check(self, site: AskedSite) -> None:
        fits = self.firsts == sorted(
            set(self.firsts) & set(range(min(self.features, len(site.origins))))
        )
        if self.kind != "sum" or site.round or not (self.firsts and fits):
            raise BadMessage("its counts do not fit its columns")
        super().check(site)

    def part(self, site: AskedSite, trial: Trial, given: Arrays) -> Sums:
        found = super().part(site, trial, given)
        found |= {name: found[name][:, self.firsts] for name in _BY_COLUMN}
        return found | {name: found[name] / own for name, own in _steps(trial.grain).items()}

    def reply(self, site: AskedSite) -> Body:
        """Whole numbers take fewer bytes without masks too."""
        found = self.measure(site)
        fitting = (n for n in ("sums", "line_loss") if np.abs(found[n]).max() < 2**53)
        whole = {name: np.rint(found[name]).astype(np.int64) for name in fitting}
        return write_arrays(site.codec, found | whole)

    def range_of(self, field: Field, shape: Shape, expected: Expected) -> Range | None:
        most = _STEPS_A_ROW * expected.rows
        widths = {"sums": width_for(most), "line_loss": width_for(8 * most * self.features)}
        width = (widths | {"loss": WIDEST}).get(field.name)
        return Range(1.0, min(width, WIDEST)) if width else None


def _steps(grain: float) -> dict[str, float]:
    return {"sums": 16 * grain, "line_loss": (32 * grain) ** 2, "loss": grain**2}


def sums_of(ask: Ask, gaps: bool, trials: Sequence[Trial]) -> list[Sums]:
    """What a `Search` asks of the sites. The run may keep its `gaps`."""
    if not all(trial.grain for trial in trials):
        return ModelSums.asked(ask, trials)
    origins = trials[0].candidate.origins
    is_first = (origins < 0) | (np.diff(origins, prepend=-1) != 0)
    firsts = np.flatnonzero(is_first).tolist() if gaps else [0]
    totals = RoughSums.asked(ask, trials, firsts=firsts)
    lengths = np.diff([*firsts, len(origins)])
    for trial, total in zip(trials, totals, strict=True):
        total |= {name: np.repeat(total[name], lengths, axis=1) for name in _BY_COLUMN}
        total |= {name: total[name] * own for name, own in _steps(trial.grain).items()}
        # Dither can leave something where there are no values, and a loss below zero.
        total["sums"] = np.where(total["known"] > 0, total["sums"], 0)
        total["line_loss"] = np.maximum(total["line_loss"], 0)
    return totals
