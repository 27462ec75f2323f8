import struct

import numpy as np
import pytest
from flwr.app import Error, Message

from fedkr import FedkrError, load
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import pack_counts
from fedkr.protocol.flower_internals import server_identity
from strategies.server.message_batch import MessageBatch
from strategies.server.transport import ByteCounter
from tests.support import as_sites, blobs, federate, without_time

SITES = as_sites(*np.split(blobs()[0], 3))


def in_round_two(change):
    def tamper(reply, site):
        body = reply.content["fedkr"]
        if site == 1 and body.get("round") == 2:
            return change(reply, body, "sums" if "sums" in body else "vectors")
        return reply

    return tamper


def setting(make):
    def change(reply, body, key):
        body.update(make(body, key))
        return reply

    return change


FAULTS = {
    "nan": setting(lambda b, key: {key: b[key][:-4] + struct.pack("<f", np.nan)}),
    "shape": setting(lambda b, key: {key: struct.pack("<II", 1, 1) + b[key][8:]}),
    "cut": setting(lambda b, key: {key: b[key][:-1]}),
    "negative": setting(lambda b, key: {"counts": pack_counts(np.full(len(b["counts"]) - 1, -1))}),
    "too many": setting(lambda b, key: {"counts": pack_counts(np.full(len(b["counts"]) - 1, 99))}),
    "old round": setting(lambda b, key: {"round": 1}),
    "inertia": setting(lambda b, key: {"inertia": float("nan")}),
    "type": setting(lambda b, key: {key: "text"}),
    "error": lambda reply, *_: Message(error=Error(2, "broken"), metadata=reply.metadata),
}


@pytest.mark.sampled(10)
@pytest.mark.parametrize("strategy", ["exact", "fkm"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_reply_is_named_and_acts_like_none(fault, strategy):
    options = {"strategy": strategy, "sets": "3x2", "rounds": 4, "timeout": 0.3, "n_init": 1}
    with pytest.warns(FedkrWarning, match="Round 2 covers only some clients: site-1"):
        rows, _ = federate(SITES, in_round_two(FAULTS[fault]), **options)
    with pytest.warns(FedkrWarning, match="site-1 failed: broken"):
        absent, _ = federate(SITES, in_round_two(FAULTS["error"]), **options)
    assert [row["clients"] for row in rows] == [3, 2, 3, 3]
    assert [row["missing"] for row in rows] == ["", "site-1", "", ""]
    assert [row["inertia"] for row in rows] == [row["inertia"] for row in absent]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("strategy", ["exact", "fkm", "kfed"])
def test_the_seed_fixes_the_run_and_the_order_of_replies_does_not_matter(strategy):
    def run(seed, reverse):
        options = {"strategy": strategy, "sets": "4x3", "rounds": 3, "seed": seed}
        rows, _ = federate(SITES, reverse=reverse, out="run", overwrite=True, **options)
        return without_time(rows), load("run").cluster_centers_.tolist()

    assert run(0, False) == run(0, True)
    assert run(0, False)[1] != run(1, False)[1]


def test_sums_that_depend_on_order_come_out_the_same():
    def total(order):
        batch = MessageBatch(ByteCounter(), 1, 60)
        for node, value in {11: 1e16, 12: 1.0, 13: -1e16}.items():
            batch.add(node, "train", {"round": 1, "value": value})
        replies = [Message(batch.sent[node].content, reply_to=batch.sent[node]) for node in order]
        return np.cumsum(list(batch.read(replies, lambda reply: reply.main["value"])))[-1]

    with server_identity(1):
        assert total([11, 12, 13]) == total([13, 11, 12]) == total([11, 13, 13, 12])


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([np.zeros((0, 2))] * 3, "All 3 clients have 0 rows"),
        ([np.eye(2)] * 2, "4 rows .* 10 proto"),
    ],
)
def test_too_few_rows_in_all(parts, message):
    with pytest.raises(FedkrError, match=message):
        federate(as_sites(*parts), sets="5x5")


@pytest.mark.parametrize("strategy", ["exact", "fkm"])
def test_duplicates_end_at_zero_with_a_note(strategy):
    with pytest.warns(FedkrWarning, match="few distinct rows"):
        rows, _ = federate(as_sites([[0], [0]], [[1], [1]]), strategy=strategy, sets="3", rounds=3)
    assert rows[-1]["inertia"] == 0


@pytest.mark.parametrize(("offset", "scale"), [(1e4, 1), (1e12, 1), (0, 1e39), (0, 1e-30)])
def test_offsets_and_magnitudes_survive_float32_messages(offset, scale):
    noise = 0.01 * np.random.default_rng(0).normal(size=(200, 3))
    x = offset + scale * (np.arange(200)[:, None] % 2 + noise)
    within = 100 * (noise[::2].var(axis=0) + noise[1::2].var(axis=0)).sum()
    rows, _ = federate(as_sites(x[:90], x[90:]), sets="2", rounds=3)
    assert rows[-1]["inertia"] / scale**2 == pytest.approx(within, rel=1e-3)
