"""Sites that fall silent, restart or change, and runs that resume, under masks."""

import json
from pathlib import Path

import numpy as np
import pytest
from flwr.app import RecordDict

from fedkr import FedkrError, load
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import read_body
from tests.support import RealSites, SpyGrid, as_sites, blobs, federate

SITES = as_sites(*np.split(blobs(400)[0], 4))
RUN = {"sets": "3x2", "rounds": 5, "secure": True, "codec": "compact"}
pytestmark = pytest.mark.usefixtures("shared_searches")


def inertias(rows):
    return [row["inertia"] for row in rows]


@pytest.fixture(scope="module")
def unbroken():
    return inertias(federate(SITES, **RUN)[0])


def silent_from(round, who=2):
    return lambda reply, site: (
        None if site == who and int(reply.metadata.group_id) >= round else reply
    )


def test_a_site_that_is_asked_again_sends_the_same_bytes(unbroken):
    class LosesAReply(SpyGrid):
        def deliver(self, sent):
            reply = super().deliver(sent)
            if sent.metadata.group_id == "3":
                assert read_body(super().deliver(sent).content) == read_body(reply.content)
            return reply

    assert inertias(federate(SITES, grid=LosesAReply, **RUN)[0]) == unbroken
    assert inertias(federate(SITES, dropout=0.3, **RUN)[0]) == unbroken


def test_a_missing_site_stops_the_run_and_a_resume_ends_as_if_unbroken(unbroken):
    with pytest.raises(FedkrError, match="Round 3 needs every site.*site-2 did not answer.*reveal"):
        federate(SITES, silent_from(3), timeout=0.3, out="run", **RUN)
    assert json.loads(Path("run/config.json").read_text())["format_version"] == 2
    with pytest.raises(FedkrError, match="site-3 is not connected"):
        federate(SITES[:3], out="run", resume=True, **RUN)
    with pytest.raises(FedkrError, match="site-4 was not in the run"):
        federate(as_sites(*[site.x for site in SITES], SITES[0].x), out="run", resume=True, **RUN)
    with pytest.raises(FedkrError, match="data of some site has changed"):
        federate(as_sites(*[site.x[1:] for site in SITES]), out="run", resume=True, **RUN)
    with pytest.raises(FedkrError, match="--secure was True"):
        federate(SITES, out="run", resume=True, **RUN | {"secure": False})
    assert inertias(federate(SITES, out="run", resume=True, **RUN)[0]) == unbroken


def test_going_on_without_a_site_takes_the_option():
    with pytest.warns(FedkrWarning, match="goes on without it"):
        rows, _ = federate(SITES, silent_from(3), timeout=0.3, allow_missing=True, out="run", **RUN)
    assert [(r["coverage"], r["missing"]) for r in rows[1:3]] == [(1, ""), (0.75, "site-2")]
    rest = np.concatenate([SITES[at].x for at in (0, 1, 3)])
    assert rows[-1]["inertia"] == pytest.approx(-load("run").score(rest))
    again = RUN | {"out": "run", "resume": True, "rounds": 6}
    with pytest.raises(FedkrError, match="went on without site-2"):
        federate(SITES, **again)
    with pytest.raises(FedkrError, match="data of some site has changed"):
        federate([SITES[0].select(np.arange(99)), SITES[1], SITES[3]], allow_missing=True, **again)
    assert federate(SITES, allow_missing=True, **again)[0][-1]["coverage"] == 1
    with pytest.raises(FedkrError, match="needs every site"):  # two would be left
        federate(SITES[:3], silent_from(3), timeout=0.3, allow_missing=True, **RUN)


@pytest.mark.parametrize("new_id", [False, True])
def test_a_site_that_restarts_gets_new_keys_and_the_run_is_the_same(unbroken, new_id):
    class Restarts(SpyGrid):
        def push_messages(self, messages):
            if messages[0].metadata.group_id == "3" and not hasattr(self, "done"):
                self.done = self._contexts[self.nodes[1]].state = RecordDict()
                if new_id:
                    self._contexts[7] = self._contexts.pop(self.nodes[1])
                    self.nodes[1] = 7
            return super().push_messages(messages)

        def deliver(self, sent):
            return super().deliver(sent) if sent.metadata.dst_node_id in self.nodes else None

    rows, grid = federate(SITES, grid=Restarts, **RUN)
    keys = [
        read_body(reply.content)["keys"]
        for sent, reply in grid.log
        if sent.metadata.message_type == "query"
    ]
    assert (inertias(rows), len(set(keys))) == (unbroken, 8 + new_id)


def test_a_file_that_changes_in_the_run_is_named_before_anything_is_sent():
    def change(row):
        np.savez("site-1.npz", x=SITES[1].x[1:])

    with pytest.raises(FedkrError, match="Round 2.*site-1 failed: has other data"):
        federate(SITES, grid=RealSites, on_round=change, **RUN)


@pytest.mark.parametrize(
    ("damage", "cause"), [(lambda b: b[:-1], "wrong length"), (lambda b: b[::-1], "checksums")]
)
def test_a_damaged_reply_is_never_used(damage, cause):
    def tamper(reply, site):
        if site == 1 and reply.metadata.group_id == "2":
            reply.content["fedkr"]["masked"] = damage(reply.content["fedkr"]["masked"])
        return reply

    with pytest.raises(FedkrError, match=cause):
        federate(SITES, tamper, **RUN)
