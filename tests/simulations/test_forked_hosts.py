import os
import signal
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, RecordDict
from flwr.common.serde import message_to_proto

from fedkr import FedkrError
from fedkr.protocol import serialising
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import runner, simulate
from simulations.engines import local
from simulations.engines.forked_hosts import ForkedHost
from strategies.server import transport
from tests.support import as_sites, blobs, federate

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="hosts are forked on Linux alone"),
    pytest.mark.usefixtures("shared_searches"),
]
SITES = np.split(blobs(800)[0], 40)


@pytest.mark.slow
@pytest.mark.notes("covers only some")
@pytest.mark.parametrize(
    "options",
    [
        {"codec": "compact", "dropout": 0.2},
        {"aggregator": "product", "fraction": 0.5},
        {"strategy": "fkm", "holdout": 0.2},
        {"secure": True},
    ],
)
def test_any_number_of_hosts_gives_the_same_run(monkeypatch, options):
    runs = []
    for hosts in (0, 2, 3):
        monkeypatch.setattr(local, "_count_hosts", lambda *_, hosts=hosts: hosts)
        runs.append(
            simulate(SITES, sets="3x2", rounds=3, n_init=1, **options).drop(columns="seconds")
        )
    for other in runs[1:]:
        pd.testing.assert_frame_equal(other, runs[0], check_exact=True)


def test_a_killed_host_is_named_and_none_is_left(monkeypatch):
    monkeypatch.setattr(local, "_count_hosts", lambda *_: 2)
    before, hosts = set(psutil.Process().children()), []

    def kill_one(row):
        hosts.extend(set(psutil.Process().children()) - before)
        os.kill(hosts[0].pid, signal.SIGKILL)

    with pytest.raises(FedkrError, match="process of the local engine has stopped"):
        runner.run(Settings(sets="3x2", scale="none", out="run"), kill_one, as_sites(*SITES))
    assert len(hosts) == 2 and not any(host.is_running() for host in hosts)
    assert len(simulate(SITES, sets="3x2", out="run", resume=True, rounds=3)) == 3


def test_each_message_becomes_protobuf_once_and_has_that_size(monkeypatch):
    made, convert = [], serialising.envelope_to_proto
    monkeypatch.setattr(serialising, "envelope_to_proto", lambda m: made.append(m) or convert(m))
    rows, grid = federate(as_sites(*SITES[:3]), sets="3x2", rounds=2)
    assert len(made) == 2 * len(grid.log)
    counted = sum(rows[-1][f"bytes_{account}"] for account in ("down", "up", "score"))
    assert counted == sum(
        len(message_to_proto(m).SerializeToString()) for pair in grid.log for m in pair
    )


@pytest.mark.parametrize("more", [{}, {"empty": ConfigRecord()}, {"a": ArrayRecord([np.ones(2)])}])
def test_our_serialisation_is_flowers_byte_for_byte(more):
    values = [
        0,
        -1,
        2**63,
        0.0,
        np.float64(2),
        False,
        "",
        "é",
        b"",
        b"x",
        [],
        [1, 2],
        [b"a"],
        [0.5],
    ]
    record = ConfigRecord({str(at): value for at, value in enumerate(values)})
    with server_identity(1):
        message = Message(RecordDict({"fedkr": record} | more), 5, "train")
    data = serialising.serialise(message)
    assert data == message_to_proto(message).SerializeToString()
    for shared in (False, True):
        assert message_to_proto(serialising.deserialise(data, shared)).SerializeToString() == data
    assert (
        serialising.deserialise(data, True).content is serialising.deserialise(data, True).content
    )


@pytest.mark.notes("covers only some")
def test_a_frozen_host_holds_up_no_other(monkeypatch):
    monkeypatch.setattr(local, "_count_hosts", lambda *_: 2)
    waits, receive, frozen = [], ForkedHost.receive, []

    def timed(host, wait):
        frozen[:] = frozen or [host]
        if host is not frozen[0] or len(frozen) == 1:
            return receive(host, wait)
        return waits.append(wait)

    monkeypatch.setattr(ForkedHost, "receive", timed)
    monkeypatch.setattr(
        transport, "time", SimpleNamespace(monotonic=lambda: len(waits), sleep=time.sleep)
    )
    settings = Settings(sets="3x2", rounds=2, quorum=0.4, timeout=40, n_init=1)
    rows = runner.run(settings, lambda row: frozen.append(row), as_sites(*SITES))
    assert [row["clients"] for row in rows] == [40, 20]
    assert sum(wait > 0 for wait in waits) <= 1
