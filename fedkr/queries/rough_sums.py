"""Ask for the sums of k-means in few bytes, for the thousands of trial models of a study."""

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

# The sums that hold a count for each feature.
_COUNTS_BY_FEATURE = ("known", "pairs")
# The most steps that a total usually has for each row. One that has more is asked for again.
_USUAL_STEPS_PER_ROW = 32
# A protocentroid's loss gets room for this many times as many steps, for each feature.
_LOSS_RANGE_FACTOR = 8
# The step of a sum of residuals, and the root of the step of a protocentroid's loss, in steps of
# the trial's centres. Larger ones take fewer bytes, and are less exact.
_SUM_STEP_FACTOR = 16
_LOSS_STEP_FACTOR = 32
# From here on float64 lacks some whole numbers.
_MAX_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class RoughSums(ModelSums):
    """Ask for `ModelSums` of k-means as whole numbers, in units that follow from `Trial.step`.

    Under masks, dither does the rounding. Neighbouring features that have the same gaps share one
    count. `ask_trial_sums` undoes both savings.
    """

    # The first feature of each run that shares a count.
    first_features: list[int] = field(default_factory=list)

    def field_shapes(self, index: int) -> ArrayShapes:
        """Return the shapes of one model's sums, with one count for each run of features."""
        shapes = super().field_shapes(index)
        n_runs = len(self.first_features)
        return shapes | {name: (shapes[name][0], n_runs) for name in _COUNTS_BY_FEATURE}

    def check(self, site: QueriedSite) -> None:
        """Allow only k-means by sums, outside the rounds, with rising `first_features` in range."""
        n_features = min(self.n_features, len(site.level_columns))
        in_range = set(self.first_features) & set(range(n_features))
        features_fit = self.first_features == sorted(in_range)
        if self.kind != "sum" or site.round or not (self.first_features and features_fit):
            raise BadMessage("its counts do not fit its columns")
        super().check(site)

    def measure_model(self, site: QueriedSite, trial: Trial, arrays: Arrays) -> NamedSums:
        """Compute one model's sums in their steps, not yet rounded, and with shared counts."""
        sums = super().measure_model(site, trial, arrays)
        for name in _COUNTS_BY_FEATURE:
            sums[name] = sums[name][:, self.first_features]
        for name, step in _field_steps(trial.step).items():
            sums[name] = sums[name] / step
        return sums

    def reply(self, site: QueriedSite) -> Body:
        """Round the sums for an open reply, since whole numbers take fewer bytes there too."""
        values = self.measure(site)
        for name in ("sums", "line_loss"):
            if np.abs(values[name]).max() < _MAX_EXACT_INTEGER:
                values[name] = np.rint(values[name]).astype(np.int64)
        return write_arrays(site.codec, values)

    def fixed_point_range(
        self, field: Field, context: QueryContext, expected: ExpectedMagnitudes
    ) -> FixedPointRange | None:
        """Plan a step of 1, and the usual width, for the fields that are in steps already."""
        max_steps = _USUAL_STEPS_PER_ROW * expected.n_rows
        widths = {
            "sums": width_for(max_steps),
            "line_loss": width_for(_LOSS_RANGE_FACTOR * max_steps * self.n_features),
            "loss": MAX_NUMPY_WIDTH,
        }
        width = widths.get(field.name)
        return FixedPointRange(1.0, min(width, MAX_NUMPY_WIDTH)) if width else None


def ask_trial_sums(ask: AskForTotal, keeps_gaps: bool, trials: Sequence[Trial]) -> list[NamedSums]:
    """Return each trial's sums over the sites, which is what a `ModelSearch` needs of them.

    Where every trial's centres are rounded, the sums travel as `RoughSums`. Either way they come
    back as those of `ModelSums`, in scaled units.
    """
    if not all(trial.step for trial in trials):
        return ModelSums.ask_in_batches(ask, trials)

    # The levels of one column have the same gaps. Without gaps, all features have the same counts.
    level_columns = trials[0].cluster_model.level_columns
    is_number = level_columns < 0
    starts_column = np.diff(level_columns, prepend=-1) != 0
    first_features = np.flatnonzero(is_number | starts_column).tolist() if keeps_gaps else [0]
    totals = RoughSums.ask_in_batches(ask, trials, first_features=first_features)

    run_lengths = np.diff([*first_features, len(level_columns)])
    for trial, total in zip(trials, totals, strict=True):
        for name in _COUNTS_BY_FEATURE:
            total[name] = np.repeat(total[name], run_lengths, axis=1)
        for name, step in _field_steps(trial.step).items():
            total[name] = total[name] * step
        # Dither can leave something where there are no values, and a loss below zero.
        total["sums"] = np.where(total["known"] > 0, total["sums"], 0)
        total["line_loss"] = np.maximum(total["line_loss"], 0)
    return totals


def _field_steps(centre_step: float) -> dict[str, float]:
    """Return the step of each real field, given the step that the centres are rounded to."""
    return {
        "sums": _SUM_STEP_FACTOR * centre_step,
        "line_loss": (_LOSS_STEP_FACTOR * centre_step) ** 2,
        "loss": centre_step**2,
    }
