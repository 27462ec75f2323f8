"""Signs that new rows are unlike those that a model was fitted to."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.sites.column_diagnostics import has_checkable_columns
from fedkr.storage.model_file import SavedModel

_FAR, _OFF, _RESCALED = 4, 1.5, 10  # deviations, deviations, and times the spread
_SAMPLED_ROWS, _ENOUGH_ROWS, _MOST_TOLD = 10_000, 10, 5


def column_drift_notes(saved: SavedModel, x: Array) -> Iterator[str]:
    """`x` has the model's features, in the data's own units. Rows of one cluster raise nothing."""
    unchecked = saved.network_weights or is_sparse(x) or not has_checkable_columns(saved.schema)
    if unchecked or (seen := _seen(saved)) is None:
        return
    lows, highs = saved.scaling.inverse_transform(_span(saved.model))
    sample, names, told = x[:: len(x) // _SAMPLED_ROWS + 1], saved.schema.feature_names, 0
    for at in np.flatnonzero(~saved.schema.is_indicator).tolist():
        values, (mean, deviation) = sample[np.isfinite(sample[:, at]), at], seen[at]
        if not len(values) or not deviation:
            continue
        middle, spread = float(np.median(values)), float(values.std(dtype=np.float64))
        beyond = max(lows[at] - middle, middle - highs[at])  # the outermost centres
        rescaled = len(values) >= _ENOUGH_ROWS and 0 < _RESCALED * spread < deviation
        far = abs(middle - mean) > (_OFF if rescaled else _FAR) * deviation
        if far and beyond > deviation and (told := told + 1) <= _MOST_TOLD:
            yield (
                f"column {names[at]!r} (about {middle:.4g}) lies far from what the model saw "
                f"({mean:.4g} ± {deviation:.3g}). Check its units, since every row gets a cluster."
            )


def mean_drift_notes(saved: SavedModel, means: Array, with_figures: bool) -> Iterator[str]:
    """The same from the new rows' means alone, which is all that a server has."""
    if not has_checkable_columns(saved.schema) or (seen := _seen(saved)) is None:
        return
    (old, deviations), names = seen.T, saved.schema.feature_names
    far = (np.abs(means - old) > _FAR * deviations) & (deviations > 0) & ~saved.schema.is_indicator
    for at in np.flatnonzero(far)[:_MOST_TOLD]:
        now = f" (about {means[at]:.4g})" if with_figures else ""
        then = f" ({old[at]:.4g} ± {deviations[at]:.3g})" if with_figures else ""
        yield (
            f"Column {names[at]!r}{now} lies far from what the model of --init saw{then}. "
            "Check its units."
        )


def _seen(saved: SavedModel) -> Array | None:
    """Each feature's mean and deviation, as far as the model tells them."""
    study, scaling = saved.study, saved.scaling
    if study and study.columns:
        return np.array(study.columns)
    if scaling.shift.any():
        return np.column_stack(np.broadcast_arrays(scaling.shift, scaling.scale))
    if not study or (inertia := study.result_for().inertia) is None:
        return None
    # No column varies more within the clusters than all of them together.
    low, high = _span(saved.model)
    deviation = np.hypot(np.sqrt(inertia / max(study.rows, 1)), (high - low) / 4)
    return np.column_stack([scaling.inverse_transform((low + high) / 2), deviation * scaling.scale])


def _span(model: Model) -> Array:
    """Each feature's lowest and highest value among the centroids, which are not listed."""
    combine = np.multiply if model.is_product else np.add
    span = np.full((2, model.features), float(model.is_product))
    for vectors in model.sets:
        ends = combine(span[:, None], [vectors.min(axis=0), vectors.max(axis=0)])
        span = np.stack([ends.min(axis=(0, 1)), ends.max(axis=(0, 1))])
    return span
