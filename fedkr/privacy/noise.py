"""Draw a site's noise: from a secure source at a real site, or from the seed in a simulation."""

from collections.abc import Callable

import numpy as np

from fedkr.core.model import Array
from fedkr.errors import require_extra

# A sampler adds noise of the given scale to a flat array of whole numbers.
NoiseSampler = Callable[[Array, float], Array]


def require_secure_noise() -> None:
    """Raise an error that names the extra to install, if OpenDP is missing."""
    require_extra("opendp", "private", "Drawing secure noise for --epsilon")


def secure_noise(values: Array, scale: float) -> Array:
    """Add OpenDP's exact discrete Gaussian, from a cryptographic source. No seed reaches it."""
    # Not opendp.prelude, which takes seconds to import.
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    integer_vectors = vector_domain(atom_domain(T="i64"))
    mechanism = make_gaussian(integer_vectors, l2_distance(T="f64"), scale)
    noisy = mechanism(np.array(values, np.int64))
    return np.array(noisy, np.int64)


def seeded_noise(rng: np.random.Generator) -> NoiseSampler:
    """Make a sampler for simulations. Whoever knows the seed can take its noise off again."""

    def add_noise(values: Array, scale: float) -> Array:
        noise = rng.normal(0, scale, len(values))
        return values + np.rint(noise).astype(int)

    return add_noise
