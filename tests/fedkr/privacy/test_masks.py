from collections import Counter
from itertools import combinations

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from fedkr.privacy.keys import derive_pair_secrets, generate_exchange_keys
from fedkr.privacy.masked_integers import MaskedRunningTotal, Slot, SlotOverflow, mask_values
from fedkr.privacy.masks import mask_stream, neighbour_positions
from fedkr.privacy.word_counts import BUCKET_BYTES, decode_word_counts, encode_word_counts


def total_of(field, parts, labels=None, without=None):
    keys = [
        generate_exchange_keys(str(at), Ed25519PrivateKey.generate()) for at in range(len(parts))
    ]
    total = MaskedRunningTotal([field])
    for at, values in enumerate(parts):
        sides = derive_pair_secrets(
            keys[at][0], [keys[n][1] for n in neighbour_positions(at, len(parts), 1)]
        )
        label = labels[at] if labels else b"label"
        streams = ([mask_stream(secret, label) for secret in side] for side in sides)
        if at != without:
            total.add(*mask_values([field], {field.name: np.array(values)}, *streams))
    return total.unmask()[field.name].tolist()


@given(st.sampled_from([1, 2, 3, 4, 5, 6, 9, 40]), st.integers(3, 20), st.randoms())
def test_masks_cancel_in_the_total(width, sites, random):
    most = 2 ** (8 * width - 1 - (17 if width > 6 else 0)) // sites - 1
    parts = [[random.randint(-most, most) for _ in range(5)] for _ in range(sites)]
    assert total_of(Slot("v", 5, width), parts) == [sum(v) for v in zip(*parts, strict=True)]


def test_a_site_may_wrap_around_where_the_total_does_not():
    assert total_of(Slot("v", 1, 1), [[1000], [-990], [-17]]) == [-7]


@pytest.mark.parametrize(
    ("width", "parts"),
    [
        (1, [100, 27, 1]),
        (2, [2**16, 0, 0]),
        (4, [-(2**30), -(2**30), -1]),
        (6, [2**46 - 1] * 3),
        (6, [2.0**62] * 4),
        (4, [np.nan, 0, 0]),
        (4, [np.inf, -np.inf, 0]),
        (9, [2**72, 0, 0]),
    ],
)
def test_overflow_is_detected(width, parts):
    with pytest.raises(SlotOverflow):
        total_of(Slot("v", 1, width), [[value] for value in parts])


@pytest.mark.parametrize("fault", [{"without": 1}, {"labels": [b"a", b"a", b"b", b"a"]}])
def test_masks_that_do_not_cancel_are_detected(fault):
    with pytest.raises(SlotOverflow):
        total_of(Slot("v", 1, 4), [[1]] * 4, **fault)


@pytest.mark.parametrize(("sites", "colluding"), [(3, 1), (12, 3), (14, 9), (16, 7)])
def test_no_colluders_cut_the_others_apart(sites, colluding):
    edges = np.zeros((sites, sites), bool)
    for at in range(sites):
        edges[at, neighbour_positions(at, sites, colluding)] = True
    assert (edges == edges.T).all()
    # The circle looks alike from every place, so one honest site can be fixed at 0.
    for others in combinations(range(1, sites), sites - colluding - 1):
        honest = [0, *others]
        assert connected_components(edges[np.ix_(honest, honest)])[0] == 1


def test_neighbours_grow_with_the_logarithm():
    assert [len(neighbour_positions(0, sites, 1)) for sites in (3, 10, 1000, 100_000)] == [
        2,
        8,
        20,
        34,
    ]


@given(
    st.lists(
        st.dictionaries(st.text(max_size=40), st.integers(1, 5 * 10**7), max_size=8),
        min_size=3,
        max_size=4,
    )
)
def test_words_add_up_and_tell_only_the_pooled_counts(sites):
    pooled = sum(map(Counter, sites), Counter())
    total = total_of(
        Slot("w", 1024, BUCKET_BYTES), [encode_word_counts(own, 1024) for own in sites]
    )
    assert total == encode_word_counts(pooled, 1024).tolist()
    assert decode_word_counts(np.array(total, object)) == pooled


def test_a_table_that_is_too_small_says_so():
    assert decode_word_counts(encode_word_counts({f"word {at}": 1 for at in range(50)}, 32)) is None
