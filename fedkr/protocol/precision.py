"""How coarsely vectors may be rounded. It follows from the data's spread, so it has no unit."""

import math

import numpy as np

from fedkr.core.model import Model

_ADDED_INERTIA = 0.0015  # the share that rounding a model may add
_ROOMY = 4096  # values; a smaller model is rounded finer, as its envelope costs more than it does


def centroid_step(spread: float, model: Model) -> float:
    """The step for one set. `spread` is the inertia of a row.

    Rounding to a step s adds s²/12 for each feature and set.
    """
    step = math.sqrt(12 * _ADDED_INERTIA * spread / (model.features * len(model.sizes)))
    return step * min(1.0, model.vectors.size / _ROOMY) ** 2


def model_steps(spread: float, model: Model) -> list[float]:
    """A step for each set. In a product, the other sets magnify a set's error."""
    step = centroid_step(spread, model)
    if not model.multiplies:
        return [step] * len(model.sizes)
    powers = model.set_means(model.vectors**2)
    gains = [np.delete(powers, s, axis=0).prod(axis=0).mean() for s in range(len(powers))]
    return [step / math.sqrt(gain) if gain > 0 else 0.0 for gain in gains]


def residual_step(inertia: float, model: Model) -> float:
    """The step for residual sums over the root of their weight.

    At a protocentroid's average count, it rounds a mean about as the broadcast will.
    """
    return 1.5 * centroid_step(inertia, model) * math.sqrt(len(model.sizes) / len(model.vectors))
