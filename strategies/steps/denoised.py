"""Lloyd's step from noisy totals. It sees only what has been released, so it costs nothing."""

import math
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.statistics import ClusterSums, interactions
from fedkr.core.update import centroid_shift, update_sum
from fedkr.privacy.masked_integers import FieldValues
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation.base import QueryResult
from strategies.aggregation.noisy import NoisyAggregator

_DAMPING = 0.3
_LONGEST_STEP = 1.0  # that is plausible, over the clip, squared
_MOST_SIZES = 1024
_RARE = 0.25  # of a set's average count
_SETTLED = 0.05  # of the spread: the squared shift of a centroid that keeps its rows


@dataclass(frozen=True)
class DenoisedStep:
    """It takes the rows and their spread from the aggregator, and tells it the clusters' sizes."""

    seed: int
    site_aggregator: NoisyAggregator
    revives_unused: bool = True  # rarely used protocentroids

    def __call__(
        self, model: Model, total: FieldValues, round: int, spread: float, asked: QueryResult | None
    ) -> Model:
        assert asked and isinstance(asked.query, Sums)
        noisy, clip = self.site_aggregator, asked.query.clip
        found, rows = {name: asked.noisy(name) for name in asked.noise}, noisy.estimated_rows
        revives = self.revives_unused and spread > 0  # a lost site's clusters only look unused
        old, spread = model, noisy.previous_mean_inertia
        model = noisy_step(old, found, rows, clip, max(1.0, math.sqrt(spread) / clip))
        # The counts are of the model before this step, and early steps move many rows.
        settled = round > 2 or centroid_shift(old, model) < _SETTLED * spread * len(model.vectors)
        noisy.state.cluster_sizes = cluster_sizes(old, found, rows) if settled else None
        if len(model.sizes) == 1:
            model = model.replace(np.clip(model.vectors, *noisy.scaled_bounds))
        if round >= noisy.n_rounds(noisy.settings.rounds) - 2 or not revives:
            return model
        counts = replace(found["counts"], value=protocentroid_counts(model, found["counts"], rows))
        # Each half must have rows enough for its mean to stand out of the noise.
        least = max(2.0, 2 * found["sums"].noise_sd * math.sqrt(model.features) / clip)
        rng = random_stream(self.seed, "split", round)
        return revive_rare_protocentroids(
            model, counts, least, math.sqrt(noisy.state.mean_inertia), rng
        )


def noisy_step(
    model: Model, found: dict[str, NoisyTotal], rows: float, clip: float, gain: float
) -> Model:
    """`gain` makes up for how far the `clip` shortens a typical residual."""
    counts = protocentroid_counts(model, found["counts"], rows)
    counts = np.maximum(counts, max(2 * found["counts"].noise_sd, 1e-6 * rows))
    counts *= (rows / np.add.reduceat(counts, model.offsets[:-1])).repeat(model.sizes)
    sums = _shrunk_sums(model, found["sums"], counts, clip) * gain
    pairs = _pairs(model, found.get("pairs"), counts, rows)
    noise = found["counts"].noise_sd * len(counts) / rows
    return update_sum(model, ClusterSums(sums, counts, pairs), min(_DAMPING, 10 * noise + 0.02))


def protocentroid_counts(model: Model, counts: NoisyTotal, rows: float) -> Array:
    """Each set's add up to the rows."""
    return counts.value + (rows / np.array(model.sizes) - model.set_means(counts.value)).repeat(
        model.sizes
    )


def cluster_sizes(model: Model, found: dict[str, NoisyTotal], rows: float) -> Array | None:
    """Cells, with their rows, where those stand out of the noise. None if that leaves out much.

    The counts of one set, or the pairs of two, are the cells'. More sets tell nothing of them.
    """
    if len(model.sizes) > 2 or model.cells > _MOST_SIZES:
        return None
    sizes, deviation = protocentroid_counts(model, found["counts"], rows), found["counts"].noise_sd
    if len(model.sizes) == 2:
        sizes = _pairs(model, found.get("pairs"), np.maximum(sizes, 0), rows)
        deviation = max(deviation, found["pairs"].noise_sd if "pairs" in found else 0)
    cells = np.flatnonzero(sizes > max(3 * deviation, 1))
    known = sizes[cells].sum() >= 0.8 * rows
    return np.column_stack([cells, np.rint(sizes[cells])]).astype(np.int64) if known else None


def james_stein_factor(values: Array, deviation: float, free: float) -> float:
    """James and Stein's factor, for values that have so many degrees of freedom."""
    return max(0.0, 1 - free / max(float(((values / deviation) ** 2).sum()), 1e-300))


def _shrunk_sums(model: Model, found: NoisyTotal, counts: Array, clip: float) -> Array:
    """A step that is mostly noise is shortened, which averages the noise over the rounds.

    The signal's size is estimated for each line, and for each feature from all the lines. What
    all the rows pull alike is better known than how the lines differ, and is shrunk apart.
    """
    sums, first = found.value.reshape(model.vectors.shape) / found.noise_sd, model.sizes[0]
    common, shares = sums[:first].sum(axis=0), counts / counts[:first].sum()
    own = _with_total(model, sums, common, 1 / np.repeat(model.sizes, model.sizes))
    own = own - shares[:, None] * common
    noise = np.maximum(1 - 2 * shares + shares**2 * np.repeat(model.sizes, model.sizes), 1e-9)
    plausible = _LONGEST_STEP * (counts * clip / found.noise_sd) ** 2 / model.features
    lines = np.minimum(np.maximum((own**2).mean(axis=1) - noise, 0) + 0.02, plausible)
    signal = lines[:, None] * _feature_sizes(model, own, noise)
    own *= signal / (signal + noise[:, None])
    common = common * james_stein_factor(common, np.sqrt(first), model.features)
    return _with_total(model, own, common, shares) * found.noise_sd


def _with_total(model: Model, sums: Array, total: Array, shares: Array) -> Array:
    """Give each set that total, and share out the difference."""
    gaps = total - np.add.reduceat(sums, model.offsets[:-1])
    return sums + shares[:, None] * gaps.repeat(model.sizes, axis=0)


def _feature_sizes(model: Model, sums: Array, noise: Array) -> Array:
    """How much of the signal each feature holds, by these sums and by the model. 1 is average."""
    guesses = [
        np.maximum((sums**2).sum(axis=0) - noise.sum(), 0),
        (model.centre_and_deviations()[1] ** 2).sum(axis=0),
    ]
    sizes = np.mean(
        [guess / guess.mean() if guess.any() else guess + 1 for guess in guesses], axis=0
    )
    free = len(sums) - len(model.sizes)
    return (free * sizes + 2) / (free + 2)


def _pairs(model: Model, found: NoisyTotal | None, counts: Array, rows: float) -> Array:
    """What independent sets would share, corrected as far as the noise lets one trust that."""
    sets = [counts[model.set_slice(which)] for which in range(len(model.sizes))]
    apart = [np.outer(a, b) / rows for a, b in combinations(sets, 2)]
    independent = np.concatenate([np.zeros(0), *(table.ravel() for table in apart)])
    if found is None:
        return independent
    parts = np.split(found.value - independent, np.cumsum([table.size for table in apart])[:-1])
    excess = np.concatenate(
        [interactions(p.reshape(t.shape)).ravel() for p, t in zip(parts, apart, strict=True)]
    )
    free = sum((len(table) - 1) * (table.shape[1] - 1) for table in apart)
    return independent + excess * james_stein_factor(excess, found.noise_sd, free)


def revive_rare_protocentroids(
    model: Model, counts: NoisyTotal, least: float, radius: float, rng: np.random.Generator
) -> Model:
    """Put each rarely used protocentroid beside the busiest, while that has `least` rows.

    A small cluster that stands clear of the noise keeps its protocentroid.
    """
    model = model.replace(model.vectors.copy())
    for which, vectors in enumerate(model.sets):
        usage = counts.value[model.set_slice(which)].copy()
        rare = min(_RARE * usage.mean(), max(3 * counts.noise_sd, least / 2))
        for line in np.argsort(usage, kind="stable"):
            busy = int(usage.argmax())
            if usage[line] > rare or usage[busy] < least:
                break
            split_in_place(vectors, usage, busy, int(line), radius, rng)
    return model


def split_in_place(
    vectors: Array, counts: Array, busy: int, unused: int, radius: float, rng: np.random.Generator
) -> None:
    """Put two protocentroids just either side of the `busy` one, each with half of its rows."""
    features = vectors.shape[1]
    nudge = 0.01 * radius * rng.normal(size=features) / np.sqrt(features)
    vectors[unused] = vectors[busy] + nudge
    vectors[busy] -= nudge
    counts[unused] = counts[busy] = counts[busy] / 2
