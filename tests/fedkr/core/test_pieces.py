import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedkr.core.lloyd import lloyd
from fedkr.core.pieces import PieceTotals, cut_into_pieces
from fedkr.core.search.cpu import CpuRows
from fedkr.core.starts.refinement import removal_costs
from tests.support import all_centroids, blobs, brute_force, random_model

SHAPES = st.sampled_from([((4,), "sum"), ((3, 2), "sum"), ((2, 3), "product")])


def weighted_inertia(means, counts, centroids):
    return counts @ ((means[:, None] - centroids) ** 2).sum(axis=2).min(axis=1)


@given(seed=st.integers(0, 999), shape=SHAPES, sites=st.integers(1, 4))
def test_pieces_give_their_own_models_inertia_and_bound_any_others(seed, shape, sites):
    rng, x = np.random.default_rng(seed), blobs(60, 3, seed)[0]
    model, other = (random_model(rng, shape[0], 3, shape[1]) for _ in "ab")
    totals, inertia = PieceTotals(model, 1.0, 3, rng), brute_force(x, model.centroids())[1]
    for rows in map(CpuRows, np.array_split(x, sites)):
        totals.add(cut_into_pieces(rows, model, rows.assign(model), 1, 999, rng)[0])
    pieces = totals.total()
    means, within = pieces.means(model), inertia - pieces.explained_inertia
    np.testing.assert_allclose(pieces.counts @ means, x.sum(axis=0), atol=1e-9)
    assert within + weighted_inertia(means, pieces.counts, model.centroids()) == pytest.approx(
        inertia
    )
    bound = within + weighted_inertia(means, pieces.counts, other.centroids())
    assert brute_force(x, other.centroids())[1] <= bound * (1 + 1e-9)


def test_the_worst_pieces_get_a_mean_unless_they_are_under_the_floor():
    rng = np.random.default_rng(0)
    rows = CpuRows(np.vstack([rng.normal(size=(200, 2)), [[50, 0]] * 3, [[0, -30]]]))
    model = random_model(rng, (1,), 2)
    pieces, described = cut_into_pieces(rows, model, rows.assign(model), 2, 1, rng)
    assert (pieces.counts.tolist(), np.flatnonzero(described).tolist()) == (
        [3, 201],
        [200, 201, 202],
    )
    np.testing.assert_allclose(pieces.means(model)[0], [50, 0], atol=1e-9)


@given(seed=st.integers(0, 999), shape=SHAPES)
def test_the_loss_of_a_protocentroid_by_brute_force(seed, shape):
    x = blobs(40, 3, seed)[0]
    fit = lloyd(CpuRows(x), random_model(np.random.default_rng(seed), shape[0], 3, shape[1]), 2, 0)
    sets, expected = fit.model.sets, []
    for which, vectors in enumerate(sets):
        for index in range(len(vectors)):
            without = [*sets[:which], np.delete(vectors, index, 0), *sets[which + 1 :]]
            expected.append(brute_force(x, all_centroids(without, shape[1]))[1] - fit.inertia)
    np.testing.assert_allclose(removal_costs(CpuRows(x), fit), expected, atol=1e-7)
