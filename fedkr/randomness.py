"""Derive each random stream from the seed and a purpose, so that none needs saving."""

import zlib

import numpy as np


def random_stream(seed: int, *purpose: str | int) -> np.random.Generator:
    """Return a generator whose draws depend on the seed and the purpose alone.

    The purpose is any run of words and numbers, such as a step's name and a round's number.
    """
    numbers = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in purpose]
    return np.random.default_rng([seed, *numbers])
