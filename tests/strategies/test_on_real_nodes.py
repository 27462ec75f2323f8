"""What Flower's own programs, and other machines, do to a run."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Error, Message
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects

from fedkr.errors import FedkrWarning
from fedkr.protocol.body import SCORE_RECORD, read_body, to_records
from fedkr.protocol.flower_internals import ErrorCode, server_identity
from fedkr.protocol.serialising import message_size
from fedkr.storage.model_file import SavedModel
from tests.support import RealSites, as_sites, blobs, federate

SITES = as_sites(*np.split(blobs()[0], 3))


@pytest.mark.notes("nodes are there", "did not answer")
@pytest.mark.parametrize(
    "code", [ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE]
)
def test_a_node_that_is_frozen_at_the_handshake_is_only_silent(code):
    def frozen(reply, site):
        if site == 2:
            reply = Message(metadata=reply.metadata, error=Error(code, "Message Unavailable"))
            reply.metadata.__dict__["_src_node_id"] = 1  # the SuperLink
        return reply

    with pytest.warns(FedkrWarning, match="so the run starts without it"):
        rows, _ = federate(SITES, frozen, sets=3, rounds=2)
    assert (rows[-1]["clients"], rows[-1]["rows"]) == (2, 200)


@pytest.mark.notes("Expect noise")
@pytest.mark.parametrize("more", [{}, {"secure": True}, {"epsilon": 5, "bounds": "-20:20"}])
def test_real_sites_are_not_scaled_because_data_is_still_digits(more):
    if "epsilon" in more:
        pytest.importorskip("opendp")
    grid = federate(SITES, grid=RealSites, data="digits", sets=3, rounds=2, out="run", **more)[1]
    assert not SavedModel.load("run").scaling.arrays()
    assert not any(
        "peak" in read_body(r.content) or read_body(s.content).get("ask") == "Peak"
        for s, r in grid.log
    )


def test_a_large_message_goes_as_many_small_objects():
    main = {"round": 3, "few": b"ab", "zeros": bytes(3_000_000), "rest": os.urandom(300_000)}
    score = {"table": os.urandom(600_000)}
    with server_identity(1):
        message = Message(to_records(main, score), 5, "train")
    sizes = [len(part.deflate()) for part in get_all_nested_objects(message).values()]
    assert (max(sizes) < 2**18 + 200, sum(sizes) > 3_900_000) == (True, True)
    assert (read_body(message.content), read_body(message.content, SCORE_RECORD)) == (main, score)
    assert message_size(message)[1] == pytest.approx(600_000, abs=200)


def test_a_table_that_a_spreadsheet_has_open_stops_nothing(monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "rounds.csv" and Path(target).exists():
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    with (
        monkeypatch.context() as patch,
        pytest.warns(FedkrWarning, match="rounds.new.csv stands in"),
    ):
        patch.setattr(os, "replace", as_on_windows)
        federate(SITES, sets=3, rounds=3, out="run")
    assert len(pd.read_csv("run/rounds.new.csv")) == 3
    federate(SITES, sets=3, rounds=3, out="run", resume=True)
    assert (len(pd.read_csv("run/rounds.csv")), Path("run/rounds.new.csv").exists()) == (3, False)


@pytest.mark.notes("a running id")
def test_a_note_that_quotes_a_cell_stays_in_the_sites_own_log(caplog):
    for name in "ab":
        Path(f"{name}.csv").write_text("g,x\nrare,1\nRARE,2\nusual,3\nusual,4\nusual,5\n")
    configs = {f"site-{at}": {"data-path": f"{name}.csv"} for at, name in enumerate("ab")}
    grid = partial(RealSites, configs=configs)
    with pytest.warns(FedkrWarning, match="shown only at the site"):
        _, spy = federate(SITES[:2], grid=grid, sets=1, categorical="g", min_cluster_size=3)
    assert "RARE" in caplog.text
    assert "rare" not in str([read_body(reply.content) for _, reply in spy.log]).lower()
