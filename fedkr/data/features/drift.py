"""Look for signs that new rows are unlike those that a model was fitted to, as in other units."""

from collections.abc import Iterator

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.sites.column_diagnostics import has_checkable_columns
from fedkr.storage.model_file import SavedModel

# A column is far if its middle is over so many standard deviations from the fitted mean. Lower
# finds more changes of units, and gives more false alarms.
_FAR_SDS = 4
# For a column that seems rescaled, so many are enough.
_RESCALED_FAR_SDS = 1.5
# A column seems rescaled if its standard deviation has shrunk by more than this factor.
_RESCALED_FACTOR = 10
# That is judged only from at least so many values, since a few may be alike by chance.
_MIN_VALUES_FOR_SD = 10
# At most so many evenly spaced rows are looked at. More is more exact, and slower.
_MAX_SAMPLED_ROWS = 10_000
# Only the first so many far columns get a note.
_MAX_NOTES = 5


def column_drift_notes(saved: SavedModel, x: Array) -> Iterator[str]:
    """Yield a note for each column of numbers whose median lies far from what the model saw.

    `x` has shape (n_rows, n_features), with the model's features in the data's own units. The
    median must also lie beyond the outermost centroids, so rows of one cluster raise no note.
    """
    if saved.network_weights or is_sparse(x) or not has_checkable_columns(saved.schema):
        return
    fitted = _fitted_means_and_sds(saved)
    if fitted is None:
        return
    lowest_centres, highest_centres = saved.scaling.inverse_transform(_centroid_range(saved.model))
    sample = x[:: len(x) // _MAX_SAMPLED_ROWS + 1]
    names = saved.schema.feature_names

    n_notes = 0
    for feature in np.flatnonzero(~saved.schema.is_indicator).tolist():
        values = sample[np.isfinite(sample[:, feature]), feature]
        fitted_mean, fitted_sd = fitted[feature]
        if not len(values) or not fitted_sd:
            continue

        median = float(np.median(values))
        beyond_centres = max(lowest_centres[feature] - median, median - highest_centres[feature])
        max_sds = _RESCALED_FAR_SDS if _seems_rescaled(values, fitted_sd) else _FAR_SDS
        is_far = abs(median - fitted_mean) > max_sds * fitted_sd
        if is_far and beyond_centres > fitted_sd and n_notes < _MAX_NOTES:
            n_notes += 1
            yield (
                f"column {names[feature]!r} (about {median:.4g}) lies far from what the model saw "
                f"({fitted_mean:.4g} ± {fitted_sd:.3g}). Check its units, since every row gets a "
                "cluster."
            )


def mean_drift_notes(saved: SavedModel, means: Array, with_figures: bool) -> Iterator[str]:
    """Yield a note for each column of numbers whose mean lies far from what the model saw.

    The new rows' `means` are all that a server has. They have shape (n_features,), in the data's
    own units. A note quotes the means only `with_figures`.
    """
    if not has_checkable_columns(saved.schema):
        return
    fitted = _fitted_means_and_sds(saved)
    if fitted is None:
        return
    fitted_means, fitted_sds = fitted.T
    names = saved.schema.feature_names

    is_far = np.abs(means - fitted_means) > _FAR_SDS * fitted_sds
    is_checked = (fitted_sds > 0) & ~saved.schema.is_indicator
    for feature in np.flatnonzero(is_far & is_checked)[:_MAX_NOTES]:
        new_figures = ""
        fitted_figures = ""
        if with_figures:
            new_figures = f" (about {means[feature]:.4g})"
            fitted_figures = f" ({fitted_means[feature]:.4g} ± {fitted_sds[feature]:.3g})"
        yield (
            f"Column {names[feature]!r}{new_figures} lies far from what the model of --init "
            f"saw{fitted_figures}. Check its units."
        )


def _seems_rescaled(values: Array, fitted_sd: float) -> bool:
    """Say whether a column's values vary, but far less than they did when the model was fitted."""
    sd = float(values.std(dtype=np.float64))
    return len(values) >= _MIN_VALUES_FOR_SD and 0 < _RESCALED_FACTOR * sd < fitted_sd


def _fitted_means_and_sds(saved: SavedModel) -> Array | None:
    """Return each feature's mean and standard deviation, as far as the model tells them.

    The result has shape (n_features, 2), in the data's own units.
    """
    study = saved.study
    scaling = saved.scaling
    if study and study.columns:
        return np.array(study.columns)
    if scaling.shift.any():
        # The rows were standardised by just these.
        return np.column_stack(np.broadcast_arrays(scaling.shift, scaling.scale))
    if not study:
        return None
    inertia = study.result_for().inertia
    if inertia is None:
        return None

    low, high = _centroid_range(saved.model)
    # No column varies more within the clusters than all of them together.
    sd_within = np.sqrt(inertia / max(study.rows, 1))
    # The centroids' range is taken for four standard deviations.
    sd_between = (high - low) / 4
    scaled_sds = np.hypot(sd_within, sd_between)
    means = scaling.inverse_transform((low + high) / 2)
    return np.column_stack([means, scaled_sds * scaling.scale])


def _centroid_range(model: Model) -> Array:
    """Find each feature's lowest and highest value among the centroids, without listing them.

    The result has shape (2, n_features), in scaled units.
    """
    combine = np.multiply if model.is_product else np.add
    identity = 1.0 if model.is_product else 0.0
    extremes = np.full((2, model.features), identity)
    for protocentroids in model.sets:
        set_extremes = [protocentroids.min(axis=0), protocentroids.max(axis=0)]
        # All four pairs are tried, since a negative factor turns a range round.
        pairs = combine(extremes[:, None], set_extremes)
        extremes = np.stack([pairs.min(axis=(0, 1)), pairs.max(axis=(0, 1))])
    return extremes
