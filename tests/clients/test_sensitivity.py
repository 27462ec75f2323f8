"""One added row, however extreme, moves each release by no more than its stated sensitivity."""

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from hypothesis import given, settings
from hypothesis import strategies as st

from clients import RowTask
from clients.private_task import PrivatePlugInTask
from clients.site.memory import NodeMemory
from clients.site.shard import Shard
from fedkr.core.model import Model
from fedkr.core.scaling import Scaling
from fedkr.data.table import Table
from fedkr.options import Options
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.handshake import Setup
from fedkr.protocol.messages import TaggedMessage
from fedkr.queries.base import OnlyScores, QueryContext
from fedkr.queries.person_clipping import PersonSizes
from fedkr.queries.plug_in_arrays import RowArrays
from fedkr.queries.private_directions import Scatter
from fedkr.queries.private_profile import BoundedProfile
from fedkr.queries.private_release import CappedInertia, Private
from fedkr.queries.private_start import (
    BoundedSilhouettes,
    ColumnSums,
    Headcount,
    Histogram,
    TypicalDistance,
)
from fedkr.queries.request import Request
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.settings.privacy import Protection
from fedkr.storage.schema import Schema

FEATURES, BOUND = 3, 4.0
EXTREMES = [0.0, 1.0, -BOUND, BOUND, 1e-300, 1e100, -1e100, np.nan, np.inf, -np.inf]


# Two need a site's whole table, and are in the cheating server's runs.
RELEASES = [Private] + [
    kind
    for kind in TaggedMessage.classes_by_name.values()
    if Protection.NOISY in kind.protections
    and kind.__module__.startswith("fedkr.")
    and kind not in (PersonSizes, BoundedProfile)
]


class Careless(RowTask):
    """Its parts are unbounded, use all the rows that it can see, and fail for some rows."""

    def reply(self):
        if self.x[0, 0] == 1:
            raise ValueError
        return {"a": (self.x - self.x.mean() / 2).T @ np.exp(200 * self.x), "b": 1 / self.x.prod()}


def step(clip, cap):
    return Private(Sums(clip), 1.0, 1, 1, CappedInertia(cap))


def releases(rng):
    corner = rng.uniform(-3, 0, FEATURES)
    return [
        Headcount(),
        *(
            ColumnSums(rng.uniform(-1, 1, FEATURES) * far, np.full(FEATURES, reach), 1, 1)
            for reach in (0.0, 0.1, 2.0)
            for far in (0, 1, 50)
        ),
        TypicalDistance(10.0 ** rng.uniform(-9, 9)),
        Histogram(corner, corner + rng.uniform(-1, 3, FEATURES), 4),
        *(step(clip, clip**2) for clip in (1e-6, 0.5, 100.0)),
        Sums(0.5, sums_only=True),
        BoundedSilhouettes([2, 3], rng.normal(size=5 * FEATURES), 10.0 ** rng.uniform(-9, 2, 5)),
        Scatter(),
        CappedInertia(3.0),
        OnlyScores(),
        RowArrays({"a": (FEATURES, FEATURES), "b": ()}, bounds=10.0 ** rng.uniform(-3, 3, 2)),
    ]


def changes(x, row, vectors, sizes, release, scale=1.0, place=None):
    """Each statistic's move over its sensitivity: as measured, and in the units that get noise."""
    setup = Setup(
        Scaling(scale=np.atleast_1d(scale)),
        Schema(FEATURES),
        np.outer([-BOUND, BOUND], np.ones(FEATURES)),
    )
    model = Broadcast(CODECS_BY_NAME["float32"], 1, [vectors], [np.inf], 1).encoded_in_full
    own, request = Settings(epsilon=1, bounds="0:1"), Request(1, model, setup, sizes)

    if not isinstance(release, Private):
        release = Private(
            release, 1.0, 1, 1, None if type(release) is not OnlyScores else CappedInertia(1.0)
        )
    mechanism = release.mechanism(QueryContext(1, Model(vectors, sizes), FEATURES, 0, 3, 1))

    def measured(rows):
        memory = NodeMemory(Context(1, 1, {}, RecordDict(), {}))
        given = own, Options(), Shard(Table("s", rows)), memory, request
        task = PrivatePlugInTask(*given)
        task.plug_in_task = Careless(*given)
        return release.measure(task)

    without, planted = (
        measured(x),
        measured(np.insert(x, len(x) // 2 if place is None else place, row, axis=0)),
    )
    return {
        name: (
            np.linalg.norm(np.ravel(planted[name] - without[name])) / part.statistic.sensitivity,
            np.linalg.norm(part.to_integers(planted[name]) - part.to_integers(without[name]))
            / part.sensitivity,
        )
        for name, part in mechanism.calibrated.items()
    }


@settings(max_examples=60)
@given(
    st.integers(0, 2**32),
    st.sampled_from([(1,), (5,), (2, 2), (4, 1, 3), (2,) * 6]),
    st.sampled_from([0, 1, 7, 300]),
    st.lists(st.sampled_from(EXTREMES) | st.floats(-9, 9), min_size=FEATURES, max_size=FEATURES),
)
def test_no_row_moves_a_release_further(seed, sizes, rows, row):
    rng = np.random.default_rng(seed)
    # Whole numbers, so that many rows lie exactly between two cells.
    x = rng.integers(-3, 4, (rows, FEATURES)).astype(float)
    vectors = rng.integers(-2, 3, (sum(sizes), FEATURES)) * rng.choice([0.5, 1, 1 / 3])
    assert {type(release) for release in releases(rng)} == set(RELEASES)
    for release in releases(rng):
        for measured, whole in changes(x, row, vectors, sizes, release).values():
            assert measured <= 1 + 1e-9
            assert whole <= 1


@pytest.mark.parametrize("sizes", [(5,), (4, 2, 3)])
def test_a_far_row_reaches_the_sensitivity_of_a_step(sizes):
    rng = np.random.default_rng(0)
    x, vectors = rng.normal(size=(50, FEATURES)), 0.1 * rng.normal(size=(sum(sizes), FEATURES))
    found = changes(x, [1e100] * FEATURES, vectors, sizes, step(0.5, 2.0))
    assert [measured for measured, _ in found.values()] == pytest.approx([1] * len(found), rel=1e-5)


@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11, 1e-14, 1e-17])
def test_a_row_decides_no_tie_between_other_rows_cells(gap):
    """Cells so close that float64 can barely tell them apart, as a cheating server might send."""
    vectors = np.outer([-gap, gap, -gap / 2, gap / 2], [0, 1, 0])
    for seed in range(8):
        x = np.column_stack([np.random.default_rng(seed).random(1000), np.ones((1000, 2)) * [1, 0]])
        found = changes(x, [0.5, 1, 0], vectors, (2, 2), step(1.0, 1.0), [1, 1e6, 1], place=0)
        assert max(measured for measured, _ in found.values()) <= 1 + 1e-9
