import bz2
import contextlib
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from fedkr.protocol.body import BadMessage, get_counts, pack_counts
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.codecs.entropy import pack_integers, unpack_integers
from fedkr.protocol.matrices import pack_matrix, unpack_matrices
from fedkr.settings import CODECS

SHAPES = array_shapes(min_dims=2, max_dims=2, max_side=30)
MATRICES = arrays(np.float64, SHAPES, elements=st.floats(-10, 10))
SCALES = st.sampled_from([1e-60, 1e-3, 1, 7e4, 1e39, 1e90])


def test_every_codec_can_be_chosen():
    assert tuple(CODECS_BY_NAME) == CODECS


@pytest.mark.parametrize("name", CODECS)
@given(values=MATRICES, scale=SCALES, offset=st.sampled_from([0, 1e8]))
def test_round_trip_at_any_scale(name, values, scale, offset):
    values, codec = scale * (values + offset), CODECS_BY_NAME[name]
    [decoded] = unpack_matrices(codec, pack_matrix(codec, values, 0.01 * scale), [values.shape])
    bound = {"float32": 2e-6, "float16": 0.01, "compact": 0.005001}[name]
    assert np.abs(decoded - values).max() <= bound * scale


@given(arrays(np.int64, SHAPES, elements=st.integers(-(2**52), 2**52) | st.integers(-2, 2)))
def test_whole_numbers_are_exact(values):
    decoded, rest = unpack_integers(pack_integers(values) + b"more", values.shape)
    assert (decoded.tolist(), rest) == (values.tolist(), b"more")
    counts = np.abs(values).ravel()
    assert (
        get_counts({"c": pack_counts(counts)}, "c", counts.size, 2**52).tolist() == counts.tolist()
    )


def test_a_large_matrix_takes_about_its_entropy():
    values = np.random.default_rng(0).normal(size=(100, 300)) * (np.arange(300) % 3 == 0)
    data = pack_matrix(CODECS_BY_NAME["compact"], values, 0.5)
    assert np.abs(unpack_matrices(CODECS_BY_NAME["compact"], data)[0] - values).max() <= 0.25
    assert 8 * len(data) < 1.25 * 10_000 * np.log2(np.sqrt(2 * np.pi * np.e) / 0.5)


@pytest.mark.parametrize("name", CODECS)
def test_changes_give_the_full_model_and_no_error_builds_up(name):
    rng, codec = np.random.default_rng(0), CODECS_BY_NAME[name]
    truth = [rng.normal(size=(5, 200)), rng.normal(size=(4, 200))]
    sent = Broadcast(codec, 1, truth, [0.01] * 2, 2)
    held = sent.encoded_in_full.decode(codec, [])
    for round in range(2, 60):
        truth = [truth[0] + 0.004 * rng.normal(size=(5, 200)), sent.decoded[1]]
        old, sent = sent, sent.next_broadcast(round, truth, [0.01 * 0.98**round] * 2, 2)
        change = sent.encode_change_from(old)
        held = change.decode(codec, held)
        assert len(change.data) < 0.6 * len(sent.encoded_in_full.data)
    for by_changes, in_full in zip(held, sent.encoded_in_full.decode(codec, []), strict=True):
        np.testing.assert_array_equal(by_changes, in_full)
    assert np.abs(held[0] - truth[0]).max() < 0.005
    with pytest.raises(BadMessage, match="does not hold"):
        change.decode(codec, [])


@pytest.mark.parametrize("name", CODECS)
@given(
    values=MATRICES,
    where=st.floats(0, 0.999),
    junk=st.binary(min_size=1, max_size=9),
    cut=st.booleans(),
)
def test_damage_is_a_bad_message_and_never_a_crash(name, values, where, junk, cut):
    codec = CODECS_BY_NAME[name]
    good = pack_matrix(codec, values, 0.01)
    at = int(where * len(good))
    bad = good[:at] if cut else good[:at] + junk + good[at + len(junk) :]
    with contextlib.suppress(BadMessage):
        [decoded] = unpack_matrices(codec, bad, [values.shape])
        assert np.isfinite(decoded).all()
        assert bad == good or (name != "compact" and not cut)  # floats carry no checksum


@given(method=st.integers(0, 5), width=st.integers(0, 9), junk=st.binary(max_size=40))
def test_any_block_is_refused_or_has_the_asked_shape(method, width, junk):
    with contextlib.suppress(BadMessage):
        block = struct.pack("<BBI", method, width, len(junk)) + junk
        assert unpack_integers(block, (2, 3))[0].shape == (2, 3)


def test_sizes_are_checked_before_anything_is_allocated():
    bomb = bz2.compress(bytes(20_000_000), 1)
    tracemalloc.start()
    with pytest.raises(BadMessage, match="wrong length"):
        unpack_integers(struct.pack("<BBI", 3, 1, len(bomb)) + bomb, (10, 10))
    with pytest.raises(BadMessage, match="wrong shape"):
        unpack_matrices(CODECS_BY_NAME["compact"], struct.pack("<III", 2**20, 2**20, 1) + b"x")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000


@pytest.mark.parametrize("name", CODECS)
@pytest.mark.parametrize("far", [1, 3, 11])
def test_a_sums_sets_keep_their_digits_when_the_first_lies_far_from_zero(name, far):
    values = np.random.default_rng(0).normal(size=(11, 3))
    values[:far, 1] += 4.2e9
    [decoded] = unpack_matrices(
        CODECS_BY_NAME[name], pack_matrix(CODECS_BY_NAME[name], values, 1e-3)
    )
    np.testing.assert_allclose(decoded, values, rtol=0, atol=2e-3)
