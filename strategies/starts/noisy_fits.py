"""Find a first model under --epsilon, in one of the ways between which `NoisyStart` chooses.

- `fit_to_histogram` serves rows with few features.
- `fit_in_subspace` serves wide rows, where steps in all the features would be noisy.
- `random_model_near_mean` serves all others, and `run_noisy_lloyd` can fit such a model.

Models and inertias are in scaled units. A *share* is a part of the privacy budget.
"""

import math

import numpy as np

from fedkr.core.model import Array, Model
from fedkr.core.projection import MAX_DIRECTIONS, Projection
from fedkr.core.search.devices import make_rows
from fedkr.core.starts.refinement import improve_by_swaps
from fedkr.core.starts.restarts import fit_model
from fedkr.limits import Sizes
from fedkr.privacy.mechanism import NoisyTotal
from fedkr.queries.private_directions import Scatter
from fedkr.queries.private_start import Histogram, TypicalDistance
from fedkr.queries.sums import Sums
from fedkr.randomness import random_stream
from strategies.aggregation import noise_planning
from strategies.aggregation.noisy import NoisyAggregator
from strategies.starts.noisy_centre import NoisyCentre, encode_point
from strategies.steps.denoised import DenoisedStep
from strategies.steps.kalman import KalmanStep

# A random protocentroid's length, as a share of a row's typical distance from the mean.
_RANDOM_LENGTH_SHARE = 0.05

# The histogram gets this share of the budget that is left.
_HISTOGRAM_SHARE = 0.5
# The limits on its grid. More boxes place the rows better, and have fewer rows above their noise.
_MAX_HISTOGRAM_FEATURES = 4
_MAX_BOXES = 4096
_MIN_BOXES_PER_SIDE = 5
# The grid reaches so many of a row's typical distances from the mean, or one for so many boxes of
# a side if that is more. A wider grid holds more of the far rows, and is coarser.
_MIN_GRID_REACH = 2.2
_BOXES_PER_REACH = 10
# A box's count stands clear of the noise above this many of its standard deviations.
_CLEAR_NOISE_SDS = 3
# The limits, in those standard deviations, on the count that a box needs to be kept.
_MIN_THRESHOLD_SDS = 1.5
_MAX_THRESHOLD_SDS = 3.5
# The kept boxes become about this many points, and at most so many each. More fill the boxes more
# evenly, and slow the fit.
_TARGET_POINTS = 2000
_MAX_POINTS_PER_BOX = 8
# The effort of the fit to those points. More fits them better, and is slower.
_HISTOGRAM_N_INIT = 2
_HISTOGRAM_MAX_ITER = 30
_HISTOGRAM_SWAP_PATIENCE = 8
# A row's inertia under that fit counts as at least this share of its inertia about the mean.
_MIN_INERTIA_SHARE = 1e-6

# The subspace has the directions that stand out of the noise, so many more, and at least so many.
# More lose less of the rows, and add noise to every step.
_N_EXTRA_DIRECTIONS = 4
_MIN_DIRECTIONS = 8
# It has at most one direction for this many features.
_FEATURES_PER_DIRECTION = 4
# The rounding steps to a direction's usual entry. More are more exact, and cost more bytes.
_DIRECTION_FINENESS = 16
# The share of the whole budget that tells the rows' typical distance within the subspace.
_DISTANCE_SHARE = 0.005
# The steps of the Kalman filter. More let the centroids travel farther, and each is noisier.
_N_KALMAN_STEPS = 12
# So many last steps revive no centroid, which would have too few steps left to settle.
_N_SETTLING_STEPS = 2


# From the mean.


def random_model_near_mean(centre: NoisyCentre, sizes: Sizes, rng: np.random.Generator) -> Model:
    """Draw a sum whose centroids all lie very near the rows' mean, which costs no privacy.

    Tiny random vectors cut the rows at their mean, and the first rounds turn the cuts.
    """
    n_features = len(centre.mean)
    entry_sd = _RANDOM_LENGTH_SHARE * math.sqrt(centre.mean_inertia / n_features)
    vectors = entry_sd * rng.normal(size=(sum(sizes), n_features))
    vectors[: sizes[0]] += centre.mean  # the first set holds the offset
    return Model(vectors, sizes)


def run_noisy_lloyd(sites: NoisyAggregator, model: Model, share: float, seed: int) -> Model:
    """Fit a model by noisy Lloyd's steps, which take that `share` of the budget that is left."""
    step = DenoisedStep(seed, sites)
    rho = share * sites.budget.remaining_rho
    fits_already = False
    sites.state.rounds = noise_planning.choose_rounds(
        model.sizes, sites.signal_to_noise(rho), fits_already
    )
    # The last of the planned rounds would only score the model.
    step_shares = noise_planning.round_shares(sites.state.rounds)[:-1]

    for number, step_share in enumerate(step_shares, start=1):
        outgoing = sites.encode_model(model, sites.state.mean_inertia)
        share_of_rest = step_share * rho / sites.budget.remaining_rho
        result = sites.step_total("first model", Sums(), outgoing, share_of_rest)
        # A mean_inertia of 0 keeps the step from reviving protocentroids.
        model = step(
            outgoing.model or model, result.values, number, mean_inertia=0.0, result=result
        )

    sites.state.cluster_sizes = None  # they are not those of the method that follows
    return model


# From a histogram.


def histogram_side(n_rows: float, rho: float, n_features: int) -> int:
    """Choose the boxes along a feature, or return 0 where a histogram is too coarse to start from.

    `rho` is the privacy budget that is left. An average box gets at least as many rows as the
    standard deviation of its noise.
    """
    n_boxes = min(n_rows * math.sqrt(2 * rho * _HISTOGRAM_SHARE), _MAX_BOXES)
    side = int(n_boxes ** (1 / n_features) + 1e-9)  # a whole root may come out a hair too low
    if side >= _MIN_BOXES_PER_SIDE and n_features <= _MAX_HISTOGRAM_FEATURES:
        return side
    return 0


def fit_to_histogram(
    sites: NoisyAggregator, centre: NoisyCentre, side: int, sizes: Sizes, rng: np.random.Generator
) -> tuple[Model, float] | None:
    """Fit a model to noisy counts on a grid about the centre, after Su et al. (2016).

    The grid has `side` boxes along each feature. Returns the model and a row's inertia under it,
    or None if no box stands out of the noise.
    """
    reach = math.sqrt(centre.mean_inertia) * max(_MIN_GRID_REACH, side / _BOXES_PER_REACH)
    low_bounds, high_bounds = sites.scaled_bounds
    low = np.maximum(low_bounds, centre.mean - reach)
    high = np.minimum(high_bounds, centre.mean + reach)

    share_of_whole = _HISTOGRAM_SHARE * sites.budget.remaining_rho / sites.budget.total_rho
    counts = sites.total(Histogram(low, high, side), share=share_of_whole).noisy("boxes")
    boxes = _occupied_boxes(counts)
    if not len(boxes):
        return None

    # Each box becomes a few random points within it, which share its count.
    n_per_box = _points_per_box(len(boxes), sizes)
    grid_shape = (side,) * len(low)
    corners = np.array(np.unravel_index(boxes.repeat(n_per_box), grid_shape)).T
    positions = (corners + rng.random(corners.shape)) / side  # from 0 to 1
    weights = counts.value[boxes].repeat(n_per_box) / n_per_box
    rows = make_rows(low + positions * (high - low), weights)

    fit = fit_model(
        rows,
        sizes,
        "sum",
        rng,
        n_init=_HISTOGRAM_N_INIT,
        max_iter=_HISTOGRAM_MAX_ITER,
        moves=len(sizes) > 1,
    )
    fit = improve_by_swaps(rows, fit, 0.0, _HISTOGRAM_SWAP_PATIENCE, rng)
    mean_inertia = max(fit.inertia / rows.weights.sum(), _MIN_INERTIA_SHARE * centre.mean_inertia)
    return fit.model.in_standard_form(), mean_inertia


def _occupied_boxes(counts: NoisyTotal) -> Array:
    """Return the numbers of the boxes whose noisy counts are likely to be more than noise.

    The rarer the boxes with rows, the more of those that pass a low threshold are only noise. So
    the threshold rises as they get rarer.
    """
    n_clear = np.count_nonzero(counts.value > _CLEAR_NOISE_SDS * counts.noise_sd)
    clear_share = max(n_clear / len(counts.value), 1e-3)
    threshold_sds = math.sqrt(2 * math.log(1 / clear_share))
    threshold_sds = float(np.clip(threshold_sds, _MIN_THRESHOLD_SDS, _MAX_THRESHOLD_SDS))
    return np.flatnonzero(counts.value > threshold_sds * counts.noise_sd)


def _points_per_box(n_boxes: int, sizes: Sizes) -> int:
    """Choose how many points stand for a box, so that there are two for each protocentroid."""
    n_usual = int(np.clip(_TARGET_POINTS // n_boxes, 1, _MAX_POINTS_PER_BOX))
    n_needed = math.ceil(2 * sum(sizes) / n_boxes)
    return max(n_usual, n_needed)


# In a few directions.


def fit_in_subspace(
    sites: NoisyAggregator,
    centre: NoisyCentre,
    sizes: Sizes,
    shares: tuple[float, float],
    seed: int,
) -> tuple[Model, float]:
    """Fit a model in the few directions in which the rows vary most, where steps have less noise.

    `shares` are those of `noise_planning.projected_shares`. Returns the model, in all the features,
    and a row's inertia under it.
    """
    directions_share, fitting_share = shares
    projection = _main_directions(sites, centre.mean, directions_share)
    rng = random_stream(seed, "private start")

    with sites.federation.projected(projection):
        projected_centre = _project_centre(sites, centre, projection)
        model = random_model_near_mean(projected_centre, sizes, rng)
        sites.state.mean_inertia = projected_centre.mean_inertia
        if len(sizes) > 1:
            model = run_noisy_lloyd(sites, model, fitting_share, seed)
        else:
            model = _run_kalman_steps(sites, model, fitting_share, rng)

    # The model explains nothing of what a row has outside the directions.
    outside_mean_inertia = centre.mean_inertia - projected_centre.mean_inertia
    mean_inertia = outside_mean_inertia + sites.state.mean_inertia
    return projection.lift_model(model, centre.mean), mean_inertia


def _main_directions(sites: NoisyAggregator, mean: Array, share: float) -> Projection:
    """Find the directions that stand out of the noise, and a few that lie just within it."""
    n_features = len(mean)
    scatter = sites.total(Scatter(), encode_point(sites, mean), share).noisy("scatter")
    eigenvalues, eigenvectors = np.linalg.eigh(Scatter.to_matrix(scatter.value, n_features))

    # By Wigner's law, noise alone gives eigenvalues up to this.
    max_noise_eigenvalue = scatter.noise_sd * math.sqrt(2 * n_features)
    n_clear = np.count_nonzero(eigenvalues > max_noise_eigenvalue)
    max_directions = min(n_features // _FEATURES_PER_DIRECTION, MAX_DIRECTIONS)
    n_directions = int(np.clip(n_clear + _N_EXTRA_DIRECTIONS, _MIN_DIRECTIONS, max_directions))

    directions = eigenvectors.T[-n_directions:]  # the largest eigenvalues come last
    return Projection.from_directions(directions, _DIRECTION_FINENESS)


def _project_centre(
    sites: NoisyAggregator, centre: NoisyCentre, projection: Projection
) -> NoisyCentre:
    """Measure the rows' typical distance from their mean, while the sites project their rows."""
    mean = projection.project(centre.mean)
    query = TypicalDistance(centre.mean_inertia)
    total = sites.total(query, encode_point(sites, mean), _DISTANCE_SHARE).values
    mean_inertia = query.distance_from_mean(total["octaves"] / sites.estimated_rows)
    return NoisyCentre(mean, min(mean_inertia, centre.mean_inertia))


def _run_kalman_steps(
    sites: NoisyAggregator, model: Model, share: float, rng: np.random.Generator
) -> Model:
    """Fit a model of one set by filtered steps, which take that `share` of the budget that is left.

    The filter averages over the steps, so each gets an equal part.
    """
    variances = np.full(model.cells, sites.state.mean_inertia / model.features)
    step = KalmanStep(sites, rng, variances)
    rho_per_step = share * sites.budget.remaining_rho / _N_KALMAN_STEPS

    for n_steps_left in range(_N_KALMAN_STEPS, 0, -1):
        outgoing = sites.encode_model(model, sites.state.mean_inertia)
        share_of_rest = rho_per_step / sites.budget.remaining_rho
        result = sites.step_total("first model", Sums(), outgoing, share_of_rest)
        assert outgoing.model and isinstance(result.query, Sums)
        revives_unused = n_steps_left > _N_SETTLING_STEPS
        model = step(outgoing.model, result, result.query.clip, revives_unused)
    return model
