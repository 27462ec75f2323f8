"""Work out how coarsely vectors may be rounded on the wire.

Each step follows from the rows' inertia, so it needs no tuning, whatever the data's unit.
"""

import math

import numpy as np

from fedkr.core.model import Array, Model

# The share of the inertia that rounding a model may add. More saves bytes. `bench codecs`
# measures what is added (docs/benchmarks.md).
_ADDED_INERTIA_SHARE = 0.0015
# A model with fewer values than this is rounded finer, as its few errors do not average out.
_MIN_VALUES_FOR_FULL_STEP = 4096
# How far a value must move before it is sent anew, in steps. Plain rounding would make it 0.5.
_DEAD_ZONE_STEPS = 0.65
# A mean's step in a reply, as a share of the broadcast's. `residual_step` says why it is under 1.
_RESIDUAL_STEP_SHARE = 0.6
# The finest step of the shared grid, as a share of the largest value. It is the compact codec's.
_MIN_GRID_STEP_SHARE = 2**-50


def centroid_step(mean_inertia: float, model: Model) -> float:
    """Return the step to which one set of a sum may be rounded, in scaled units.

    `mean_inertia` is the inertia of a row. Rounding to a step s adds s²/12 to that, for each
    feature and set.
    """
    n_errors = model.features * len(model.sizes)
    step = math.sqrt(12 * _ADDED_INERTIA_SHARE * mean_inertia / n_errors)
    return step * min(1.0, model.vectors.size / _MIN_VALUES_FOR_FULL_STEP)


def model_steps(mean_inertia: float, model: Model) -> list[float]:
    """Return a rounding step for each set. In a product, the other sets magnify a set's error."""
    step = centroid_step(mean_inertia, model)
    if not model.is_product:
        return [step] * len(model.sizes)

    mean_squares = model.set_means(model.vectors**2)  # (n_sets, n_features)
    steps = []
    for set_index in range(len(mean_squares)):
        other_sets = np.delete(mean_squares, set_index, axis=0)
        gain = other_sets.prod(axis=0).mean()
        steps.append(step / math.sqrt(gain) if gain > 0 else 0.0)
    return steps


def broadcast_matrices(
    mean_inertia: float, model: Model, anchored: bool
) -> tuple[list[Array], list[float]]:
    """Return the matrices in which a model is to be sent, and a rounding step for each.

    A product's sets go apart, as only one changes in a round. A sum's go as one matrix.

    An offset can move between a sum's sets. So with `anchored`, for a codec that gains from it,
    the first protocentroid of each later set is made zero, which costs no bytes and has no error.
    """
    if model.is_product:
        return model.sets, model_steps(mean_inertia, model)

    sets = [vectors.copy() for vectors in model.sets]
    step = centroid_step(mean_inertia, model)
    if anchored:
        for vectors in sets[1:]:
            sets[0] += vectors[0]
            vectors -= vectors[0].copy()
        # The zeros have no error, so an average centroid has fewer rounded terms than sets.
        n_rounded_terms = 1 + sum(1 - 1 / size for size in model.sizes[1:])
        step *= math.sqrt(len(sets) / n_rounded_terms)

        # Where many features share a value, as a background does, its error would add up.
        # So that value is made a whole number of steps.
        common_value = abs(float(np.median(sets[0])))
        if common_value > step > 0:
            step = common_value / math.ceil(common_value / step)
    return [np.concatenate(sets)], [step]


def apply_dead_zone(values: Array, held: Array, step: float) -> Array:
    """Keep each `held` value that has barely left its step, or noise would flip it every round."""
    return np.where(np.abs(values - held) < _DEAD_ZONE_STEPS * step, held, values)


def round_to_shared_grid(values: Array, step: float) -> tuple[Array, float]:
    """Round values to a step that float32 and `compact` both carry exactly, and return that too.

    Starting summaries go through this, so that runs which differ in the codec alone start
    from the same model. A hair's difference would send the server to another local minimum.
    """
    step = max(step, _MIN_GRID_STEP_SHARE * float(np.abs(values).max()))
    mantissa, exponent = math.frexp(step)
    short_mantissa = math.floor(mantissa * 8) / 8  # its first three bits
    step = math.ldexp(short_mantissa, exponent)
    return np.rint(values / step) * step, step


def residual_step(inertia: float, model: Model) -> float:
    """Return the step for a site's residual sums, each divided by the root of its weight.

    `inertia` is that of all the site's rows. At a protocentroid's average count, the step rounds a
    mean finer than the broadcast will. Where a feature hardly varies every site rounds alike, and
    a coarser step makes the sets oscillate.
    """
    share_of_rows = len(model.sizes) / len(model.vectors)  # that an average protocentroid has
    return _RESIDUAL_STEP_SHARE * centroid_step(inertia, model) * math.sqrt(share_of_rows)
