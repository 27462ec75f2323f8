import numpy as np

from fedkr.data.table import Table
from fedkr.protocol.serialising import serialise
from tests.support import as_sites, blobs, federate


def field(length):
    """A protobuf field of this many bytes: tag, length, and the bytes."""
    return 1 + (1 if length < 128 else 2) + length


def content(**items):
    """One ConfigRecord named "fedkr". Each item is given as the size of its value."""
    record = sum(field(field(len(key)) + field(size)) for key, size in items.items())
    return field(field(field(5) + field(record)))


SMALL_INT, DOUBLE = 2, 9
# Run id, message id, both node ids (the server's is 1), group, time to live, type and time.
ENVELOPE = 2 + field(64) + 2 + 11 + field(1) + DOUBLE + field(len("train")) + DOUBLE
TASK_ID = 2


def test_a_round_of_three_centroids_two_features_and_two_clients_by_hand():
    x = np.array([[0, 0], [0, 1], [9, 0], [9, 1], [0, 9], [1, 9]])
    rows, _ = federate(as_sites(x, x + 0.25), sets="3", rounds=2)
    matrix = field(12 + 2 + 3 * 2 * 4)  # header, exponent, float32 values
    down = field(ENVELOPE + TASK_ID) + content(round=SMALL_INT, model=matrix)
    up = field(ENVELOPE + TASK_ID + field(64)) + content(
        round=SMALL_INT, inertia=DOUBLE, counts=field(1 + 3), sums=matrix
    )
    assert rows[1]["bytes_down"] - rows[0]["bytes_down"] == 2 * down
    assert rows[1]["bytes_up"] - rows[0]["bytes_up"] == 2 * up


def test_every_byte_is_in_one_column_and_labels_cost_only_scoring():
    x, y = blobs()
    labelled = [Table("site-0", x[:99], y[:99]), Table("site-1", x[99:], y[99:])]
    rows, grid = federate(labelled, sets="3x2", rounds=3, scale="standard")
    down, up = (sum(len(serialise(pair[side])) for pair in grid.log) for side in (0, 1))
    last = rows[-1]
    assert (last["bytes_down"], last["bytes_up"] + last["bytes_score"]) == (down, up)
    bare = federate(labelled, sets="3x2", rounds=3, scale="standard", score="inertia")[0][-1]
    assert (bare["bytes_down"], bare["bytes_up"], bare["bytes_score"]) == (
        down,
        last["bytes_up"],
        0,
    )
