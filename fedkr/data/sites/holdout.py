"""Keep a share of the rows out of training, to be scored alone."""

from dataclasses import replace

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.randomness import random_stream


def hold_out(sites: list[Table], share: float, seed: int) -> list[Table]:
    """Move about `share` of the rows into the tables' `held_out`, unless some are there already.

    Whole writers are held out where every site knows them, and otherwise that share of each site's
    rows.
    """
    if not share or any(site.held_out is not None for site in sites):
        return sites

    rng = random_stream(seed, "holdout")
    if all(site.writers is not None for site in sites if len(site.x)):
        masks = _choose_whole_writers(sites, share, rng)
    else:
        masks = _choose_single_rows(sites, share, rng)
    return [
        replace(site.select(np.flatnonzero(~is_held_out)), held_out=site.x[is_held_out])
        for site, is_held_out in zip(sites, masks, strict=True)
    ]


def _choose_whole_writers(
    sites: list[Table], share: float, rng: np.random.Generator
) -> list[Array]:
    """Mark, at each site, the rows of as many random writers as come closest to the share."""
    writers_by_site = [site.writers.astype(str) for site in sites if site.writers is not None]
    all_writers = np.concatenate(writers_by_site or [np.zeros(0, str)])
    writers, writer_of_row, sizes = np.unique(all_writers, return_inverse=True, return_counts=True)
    if len(writers) < 2:
        raise FedkrError(
            f"--holdout keeps whole groups out, and the data has only {len(writers)}. "
            "Give it more groups, or leave out --group."
        )

    # At least one writer is held out, and at least one is left.
    order = rng.permutation(len(writers))
    running_rows = np.cumsum(sizes[order])[:-1]
    n_writers = 1 + np.abs(running_rows - share * sizes.sum()).argmin()

    is_held_out = np.isin(writer_of_row, order[:n_writers])
    site_ends = np.cumsum([len(site.x) for site in sites])
    return np.split(is_held_out, site_ends[:-1])


def _choose_single_rows(sites: list[Table], share: float, rng: np.random.Generator) -> list[Array]:
    """Mark that share of each site's rows, at random."""
    sizes = [len(site.x) for site in sites]
    # Rounding the running total keeps the share right over many small sites.
    counts = np.diff(np.rint(share * np.cumsum(sizes)), prepend=0)
    if not 0 < counts.sum() < sum(sizes):
        raise FedkrError(
            f"--holdout {share} keeps {counts.sum():.0f} of the {sum(sizes):,} rows out. "
            "Give a share that leaves rows on both sides."
        )
    return [rng.permutation(size) < count for size, count in zip(sizes, counts, strict=True)]
