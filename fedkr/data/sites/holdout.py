"""Keeping a share of the rows out of training, to be scored alone."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.randomness import random_stream


def hold_out(sites: list[Table], share: float, seed: int) -> list[Table]:
    """Whole writers where every site knows them, and otherwise that share of each site's rows."""
    if not share or any(site.held_out is not None for site in sites):
        return sites
    rng = random_stream(seed, "holdout")
    by_writer = all(site.writers is not None for site in sites if len(site.x))
    masks = (_whole_writers if by_writer else _single_rows)(sites, share, rng)
    return [
        replace(site.select(np.flatnonzero(~held)), held_out=site.x[held])
        for site, held in zip(sites, masks, strict=True)
    ]


def _whole_writers(sites: list[Table], share: float, rng: np.random.Generator) -> list[Array]:
    """The number of random writers that comes closest to the share of the rows."""
    known = [site.writers.astype(str) for site in sites if site.writers is not None]
    writers, index, sizes = np.unique(
        np.concatenate(known or [np.zeros(0, str)]), return_inverse=True, return_counts=True
    )
    if len(writers) < 2:
        raise FedkrError(
            f"--holdout keeps whole groups out, and the data has only {len(writers)}. "
            "Give it more groups, or leave out --group."
        )
    order = rng.permutation(len(writers))
    count = 1 + np.abs(np.cumsum(sizes[order])[:-1] - share * sizes.sum()).argmin()
    held = np.isin(index, order[:count])
    return np.split(held, np.cumsum([len(site.x) for site in sites])[:-1])


def _single_rows(sites: list[Table], share: float, rng: np.random.Generator) -> list[Array]:
    sizes = [len(site.x) for site in sites]
    # Rounding the running total keeps the share right over many small sites.
    counts = np.diff(np.rint(share * np.cumsum(sizes)), prepend=0)
    if not 0 < counts.sum() < sum(sizes):
        raise FedkrError(
            f"--holdout {share} keeps {counts.sum():.0f} of the {sum(sizes):,} rows out. "
            "Give a share that leaves rows on both sides."
        )
    return [rng.permutation(size) < count for size, count in zip(sizes, counts, strict=True)]
