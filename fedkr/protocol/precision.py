"""How coarsely vectors may be rounded. It follows from the data's spread, so it has no unit."""

import math

import numpy as np

from fedkr.core.model import Array, Model

_ADDED_INERTIA = 0.0015  # the share that rounding a model may add
_ROOMY = 4096  # values; a smaller model is rounded finer, as its few errors do not average out
_DEAD_ZONE = 0.65  # steps


def centroid_step(spread: float, model: Model) -> float:
    """The step for one set. `spread` is the inertia of a row.

    Rounding to a step s adds s²/12 for each feature and set.
    """
    step = math.sqrt(12 * _ADDED_INERTIA * spread / (model.features * len(model.sizes)))
    return step * min(1.0, model.vectors.size / _ROOMY)


def model_steps(spread: float, model: Model) -> list[float]:
    """A step for each set. In a product, the other sets magnify a set's error."""
    step = centroid_step(spread, model)
    if not model.is_product:
        return [step] * len(model.sizes)
    powers = model.set_means(model.vectors**2)
    gains = [np.delete(powers, s, axis=0).prod(axis=0).mean() for s in range(len(powers))]
    return [step / math.sqrt(gain) if gain > 0 else 0.0 for gain in gains]


def broadcast_matrices(
    spread: float, model: Model, anchored: bool
) -> tuple[list[Array], list[float]]:
    """The matrices to send, and their steps. A product's sets go apart, as one changes a round.

    An offset can move between a sum's sets. So for a codec that gains from it, the first
    protocentroid of each later set is made zero, which costs no bytes and has no error.
    """
    if model.is_product:
        return model.sets, model_steps(spread, model)
    sets, step = [vectors.copy() for vectors in model.sets], centroid_step(spread, model)
    if anchored:
        for vectors in sets[1:]:
            sets[0] += vectors[0]
            vectors -= vectors[0].copy()
        step *= math.sqrt(len(sets) / (1 + sum(1 - 1 / size for size in model.sizes[1:])))
        # Where many features share a value, as a background does, its error would add up.
        if (common := abs(float(np.median(sets[0])))) > step > 0:
            step = common / math.ceil(common / step)
    return [np.concatenate(sets)], [step]


def apply_dead_zone(values: Array, held: Array, step: float) -> Array:
    """Keep a value that has barely left its step, or noise would flip it every round."""
    return np.where(np.abs(values - held) < _DEAD_ZONE * step, held, values)


def round_to_shared_grid(values: Array, step: float) -> tuple[Array, float]:
    """Round to a step that float32 and `compact` both carry exactly.

    Starting summaries go through this, so that runs which differ in the codec alone start
    from the same model. A hair's difference would send the server to another local minimum.
    """
    mantissa, exponent = math.frexp(max(step, 2**-50 * float(np.abs(values).max())))
    step = math.ldexp(math.floor(mantissa * 8) / 8, exponent)
    return np.rint(values / step) * step, step


def residual_step(inertia: float, model: Model) -> float:
    """The step for residual sums over the root of their weight.

    At a protocentroid's average count, it rounds a mean finer than the broadcast will. Where a
    feature hardly varies every client rounds alike, and a coarser step makes the sets oscillate.
    """
    return 0.6 * centroid_step(inertia, model) * math.sqrt(len(model.sizes) / len(model.vectors))
