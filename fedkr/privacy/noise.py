"""Where a site's noise comes from."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import require_extra

# Adds noise of the given scale to whole numbers.
NoiseSampler = Callable[[Array, float], Array]


def require_secure_noise() -> None:
    require_extra("opendp", "private", "Drawing secure noise for --epsilon")


def secure_noise(values: Array, scale: float) -> Array:
    """OpenDP's exact discrete Gaussian, from a cryptographic source. No seed reaches it."""
    # Not opendp.prelude, which takes seconds to import.
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    mechanism = make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="f64"), scale)
    return np.array(mechanism(np.array(values, np.int64)), np.int64)


def seeded_noise(rng: np.random.Generator) -> NoiseSampler:
    """For simulations. Whoever knows the seed can take it off again."""
    return lambda values, scale: values + np.rint(rng.normal(0, scale, len(values))).astype(int)
