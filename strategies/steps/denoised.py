"""Take Lloyd's step from noisy totals, for --epsilon.

The step sees only what has been released, so it costs no privacy. It shrinks each total by how
much of it is noise, and then solves as the pooled step does.
"""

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

# The damping of `update_sum` grows with the noise in a count, taken as a share of an average
# protocentroid's. More keeps the solve from magnifying the noise, and shortens the step.
_MIN_DAMPING = 0.02
_DAMPING_PER_NOISE_SHARE = 10
_MAX_DAMPING = 0.3

# A sum is divided by its count. So a count is raised to this many standard deviations of its
# noise, and to this share of the rows.
_MIN_COUNT_NOISE_SDS = 2
_MIN_COUNT_SHARE = 1e-6
# A count stands clear of the noise from this many of its standard deviations on.
_CLEAR_NOISE_SDS = 3

# The longest step that is plausible, as its squared length over that of the clip.
_MAX_SQUARED_STEP = 1.0
# This is added to the variance of a sum's signal, in units of the noise's variance. So a sum that
# looks like noise alone still moves its protocentroid a little.
_MIN_SIGNAL_VARIANCE = 0.02
# Each feature's share of the signal is drawn towards the average, as if by this many more sums.
_FEATURE_PRIOR_WEIGHT = 2

# The clusters' sizes are kept only for a model of at most this many cells.
_MAX_CELLS_WITH_SIZES = 1024
# The sizes that stand clear of the noise must hold this share of the rows, or none are kept.
_MIN_SHARE_WITH_SIZES = 0.8
# The steps of this many early rounds move many rows, so their counts are soon out of date.
_N_EARLY_ROUNDS = 2
# A centroid keeps its rows if its squared shift is under this share of a row's inertia.
_SETTLED_SHIFT_SHARE = 0.05

# A protocentroid can be rare only under this share of its set's average count.
_RARE_COUNT_SHARE = 0.25
# Nothing is revived from this many rounds before the last on, which leave few steps to settle it.
_ROUNDS_TO_SETTLE = 2
# The halves of a split lie about this share of a row's typical distance to either side.
_SPLIT_DISTANCE_SHARE = 0.01


@dataclass(frozen=True)
class DenoisedStep:
    """This step makes the most of a noisy total.

    It takes the number of rows and their inertia from the site aggregator, and tells that the
    clusters' sizes.
    """

    seed: int
    site_aggregator: NoisyAggregator
    revives_unused: bool = True  # whether to put rarely used protocentroids back to work

    def __call__(
        self,
        model: Model,
        total: FieldValues,
        round: int,
        mean_inertia: float,
        result: QueryResult | None,
    ) -> Model:
        """Return the next model, from the noisy `Sums` in `result`.

        Of `mean_inertia` it only matters whether it is 0, which says that a site is missing.
        """
        assert result and isinstance(result.query, Sums)
        sites = self.site_aggregator
        clip = result.query.clip
        totals = {name: result.noisy(name) for name in result.noise}
        n_rows = sites.estimated_rows
        previous_mean_inertia = sites.previous_mean_inertia

        gain = max(1.0, math.sqrt(previous_mean_inertia) / clip)
        updated = noisy_step(model, totals, n_rows, clip, gain)

        # The counts are of the model before this step, so they serve only if few rows have moved.
        max_shift = _SETTLED_SHIFT_SHARE * previous_mean_inertia * len(updated.vectors)
        is_settled = round > _N_EARLY_ROUNDS or centroid_shift(model, updated) < max_shift
        sites.state.cluster_sizes = cluster_sizes(model, totals, n_rows) if is_settled else None

        if len(updated.sizes) == 1:  # a centroid is a mean of rows, and so lies within the bounds
            low, high = sites.scaled_bounds
            updated = updated.replace(np.clip(updated.vectors, low, high))

        has_time_to_settle = round < sites.n_rounds(sites.settings.rounds) - _ROUNDS_TO_SETTLE
        has_all_sites = mean_inertia > 0  # a lost site's clusters only look unused
        if self.revives_unused and has_time_to_settle and has_all_sites:
            return self._revive(updated, totals, clip, round)
        return updated

    def _revive(
        self, model: Model, totals: dict[str, NoisyTotal], clip: float, round: int
    ) -> Model:
        """Use the rarely used protocentroids to split those that have rows enough."""
        sites = self.site_aggregator
        estimated_counts = denoised_counts(model, totals["counts"], sites.estimated_rows)
        counts = replace(totals["counts"], value=estimated_counts)

        # Each half must have rows enough for its mean to stand out of the noise.
        min_rows_to_split = max(2.0, 2 * totals["sums"].noise_sd * math.sqrt(model.features) / clip)
        radius = math.sqrt(sites.state.mean_inertia)
        rng = random_stream(self.seed, "split", round)
        return revive_rare_protocentroids(model, counts, min_rows_to_split, radius, rng)


def noisy_step(
    model: Model, totals: dict[str, NoisyTotal], n_rows: float, clip: float, gain: float
) -> Model:
    """Update all the sets from the denoised counts, sums and pair counts in `totals`.

    `clip` is the length to which the residuals were cut, in scaled units. `gain` makes up for how
    far that shortens a typical residual.
    """
    count_noise_sd = totals["counts"].noise_sd
    min_count = max(_MIN_COUNT_NOISE_SDS * count_noise_sd, _MIN_COUNT_SHARE * n_rows)
    counts = np.maximum(denoised_counts(model, totals["counts"], n_rows), min_count)
    # Each set's counts must add up to the rows again.
    set_totals = np.add.reduceat(counts, model.offsets[:-1])
    counts *= (n_rows / set_totals).repeat(model.sizes)

    sums = _shrink_sums(model, totals["sums"], counts, clip) * gain
    pairs = _estimate_pair_counts(model, totals.get("pairs"), counts, n_rows)

    noise_share = count_noise_sd * len(counts) / n_rows
    damping = min(_MAX_DAMPING, _DAMPING_PER_NOISE_SHARE * noise_share + _MIN_DAMPING)
    return update_sum(model, ClusterSums(sums, counts, pairs), damping)


def denoised_counts(model: Model, counts: NoisyTotal, n_rows: float) -> Array:
    """Shift the noisy counts so that each set's add up to the rows.

    The result has shape (n_protocentroids,), and may be negative in places.
    """
    set_shifts = n_rows / np.array(model.sizes) - model.set_means(counts.value)
    return counts.value + set_shifts.repeat(model.sizes)


def cluster_sizes(model: Model, totals: dict[str, NoisyTotal], n_rows: float) -> Array | None:
    """List the cells whose sizes stand out of the noise, or return None if that leaves out much.

    The result has shape (n_listed, 2): a cell's number, and its rows. The counts of one set, or
    the pair counts of two, are the cells'. More sets tell nothing of them.
    """
    if len(model.sizes) > 2 or model.cells > _MAX_CELLS_WITH_SIZES:
        return None
    sizes = denoised_counts(model, totals["counts"], n_rows)
    noise_sd = totals["counts"].noise_sd
    if len(model.sizes) == 2:
        noisy_pairs = totals.get("pairs")
        sizes = _estimate_pair_counts(model, noisy_pairs, np.maximum(sizes, 0), n_rows)
        if noisy_pairs is not None:
            noise_sd = max(noise_sd, noisy_pairs.noise_sd)

    clear_cells = np.flatnonzero(sizes > max(_CLEAR_NOISE_SDS * noise_sd, 1))
    if sizes[clear_cells].sum() >= _MIN_SHARE_WITH_SIZES * n_rows:
        return np.column_stack([clear_cells, np.rint(sizes[clear_cells])]).astype(np.int64)
    return None


def james_stein_factor(values: Array, noise_sd: float, degrees_of_freedom: float) -> float:
    """Compute James and Stein's factor, from 0 to 1, by which to shrink noisy values towards 0."""
    squared_length = float(((values / noise_sd) ** 2).sum())
    return max(0.0, 1 - degrees_of_freedom / max(squared_length, 1e-300))


def revive_rare_protocentroids(
    model: Model,
    counts: NoisyTotal,
    min_rows_to_split: float,
    radius: float,
    rng: np.random.Generator,
) -> Model:
    """Put each rarely used protocentroid beside the busiest of its set, while that has rows enough.

    A small cluster that stands clear of the noise keeps its protocentroid. `radius` is a row's
    typical distance from its centroid.
    """
    model = model.replace(model.vectors.copy())
    min_clear_count = max(_CLEAR_NOISE_SDS * counts.noise_sd, min_rows_to_split / 2)

    for set_index, vectors in enumerate(model.sets):
        usage = counts.value[model.set_slice(set_index)].copy()
        max_rare_count = min(_RARE_COUNT_SHARE * usage.mean(), min_clear_count)
        for rarest in np.argsort(usage, kind="stable"):
            busy = int(usage.argmax())
            if usage[rarest] > max_rare_count or usage[busy] < min_rows_to_split:
                break
            split_in_place(vectors, usage, busy, int(rarest), radius, rng)
    return model


def split_in_place(
    vectors: Array, counts: Array, busy: int, unused: int, radius: float, rng: np.random.Generator
) -> None:
    """Put two protocentroids just either side of the `busy` one, each with half of its rows.

    `busy` and `unused` are indices into `vectors`, of shape (size, n_features), and `counts`, of
    shape (size,). `radius` is a row's typical distance from its centroid.
    """
    n_features = vectors.shape[1]
    nudge = _SPLIT_DISTANCE_SHARE * radius * rng.normal(size=n_features) / np.sqrt(n_features)
    vectors[unused] = vectors[busy] + nudge
    vectors[busy] -= nudge

    half = counts[busy] / 2
    counts[unused] = half
    counts[busy] = half


def _shrink_sums(model: Model, noisy_sums: NoisyTotal, counts: Array, clip: float) -> Array:
    """Estimate the residual sums, of shape (n_protocentroids, n_features), from noisy ones.

    A step that is mostly noise is shortened, which averages the noise over the rounds. The
    signal's size is estimated for each protocentroid, and for each feature from all the
    protocentroids. What all the rows pull alike is better known than how the protocentroids
    differ, and is shrunk apart.
    """
    # Until the last line, sums are in units of the noise's standard deviation.
    sums = noisy_sums.value.reshape(model.vectors.shape) / noisy_sums.noise_sd
    first_size = model.sizes[0]
    set_sizes = np.repeat(model.sizes, model.sizes)  # that of each protocentroid's set
    row_shares = counts / counts[:first_size].sum()

    # Every set's sums have the same total, and only the first set's tell it.
    common_pull = sums[:first_size].sum(axis=0)
    whole_sums = _with_set_total(model, sums, common_pull, 1 / set_sizes)
    differences = whole_sums - row_shares[:, None] * common_pull

    # The variances of one entry of the differences, for each protocentroid.
    noise_variances = np.maximum(1 - 2 * row_shares + row_shares**2 * set_sizes, 1e-9)
    excess_variances = np.maximum((differences**2).mean(axis=1) - noise_variances, 0)
    max_variances = _MAX_SQUARED_STEP * (counts * clip / noisy_sums.noise_sd) ** 2 / model.features
    signal_variances = np.minimum(excess_variances + _MIN_SIGNAL_VARIANCE, max_variances)

    feature_weights = _feature_signal_weights(model, differences, noise_variances)
    signal = signal_variances[:, None] * feature_weights
    differences *= signal / (signal + noise_variances[:, None])

    common_factor = james_stein_factor(common_pull, np.sqrt(first_size), model.features)
    shrunk = _with_set_total(model, differences, common_pull * common_factor, row_shares)
    return shrunk * noisy_sums.noise_sd


def _with_set_total(model: Model, sums: Array, total: Array, shares: Array) -> Array:
    """Make each set's sums add up to `total`, of shape (n_features,).

    Each protocentroid takes its share of what its set lacks. A set's `shares` add up to 1.
    """
    shortfalls = total - np.add.reduceat(sums, model.offsets[:-1])
    return sums + shares[:, None] * shortfalls.repeat(model.sizes, axis=0)


def _feature_signal_weights(model: Model, sums: Array, noise_variances: Array) -> Array:
    """Estimate how much of the signal each feature holds, by these sums and by the model.

    The result has shape (n_features,), and 1 is average.
    """
    by_sums = np.maximum((sums**2).sum(axis=0) - noise_variances.sum(), 0)
    _, deviations = model.centre_and_deviations()
    by_model = (deviations**2).sum(axis=0)
    weights = np.mean([_relative_to_mean(by_sums), _relative_to_mean(by_model)], axis=0)

    n_free = len(sums) - len(model.sizes)
    return (n_free * weights + _FEATURE_PRIOR_WEIGHT) / (n_free + _FEATURE_PRIOR_WEIGHT)


def _relative_to_mean(values: Array) -> Array:
    """Divide values by their mean, or give ones where all are zero."""
    return values / values.mean() if values.any() else np.ones_like(values)


def _estimate_pair_counts(
    model: Model, noisy_pairs: NoisyTotal | None, counts: Array, n_rows: float
) -> Array:
    """Estimate the rows that each two protocentroids of different sets share.

    That is what independent sets would share, corrected by the noisy pair counts as far as their
    noise lets one trust them. The result holds the table of each two sets, flat and end to end.
    """
    counts_by_set = [counts[model.set_slice(index)] for index in range(len(model.sizes))]
    tables = [np.outer(first, second) / n_rows for first, second in combinations(counts_by_set, 2)]
    independent = np.concatenate([np.zeros(0), *(table.ravel() for table in tables)])
    if noisy_pairs is None:
        return independent

    # The counts fix each table's margins, so only what those don't explain is corrected.
    table_ends = np.cumsum([table.size for table in tables])
    differences = np.split(noisy_pairs.value - independent, table_ends[:-1])
    corrections = []
    degrees_of_freedom = 0
    for difference, table in zip(differences, tables, strict=True):
        corrections.append(interactions(difference.reshape(table.shape)).ravel())
        degrees_of_freedom += (table.shape[0] - 1) * (table.shape[1] - 1)

    correction = np.concatenate(corrections)
    factor = james_stein_factor(correction, noisy_pairs.noise_sd, degrees_of_freedom)
    return independent + correction * factor
