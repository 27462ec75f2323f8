import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Context, RecordDict

from clients.site import cached_table, node
from fedkr import FedkrError
from fedkr.data.site_file import write_site_file
from fedkr.data.table import Table
from fedkr.settings import Settings
from tests.support import blobs


def shard(config, **run_config):
    return node.find_shard(Context(1, 1, config, RecordDict(), {}), Settings(**run_config))


def test_the_server_overrides_neither_path_nor_floor():
    np.savez("own.npz", x=np.ones((7, 2)))
    np.savez("secret.npz", x=np.ones((9, 2)))
    wishes = {"data": "secret.npz", "min_cluster_size": 1}
    own = shard({"data-path": "own.npz", "min-cluster-size": 5, "partition-id": 0}, **wishes)
    assert (own.table.name, len(own.table.x), own.min_cluster_size_for(Settings(**wishes))) == (
        "own",
        7,
        5,
    )
    assert own.min_cluster_size_for(Settings(min_cluster_size=8)) == 8
    assert shard({"data-path": "own.npz"}, **wishes).min_cluster_size_for(Settings(**wishes)) == 2
    with pytest.raises(FedkrError, match="data-path"):
        shard({}, **wishes)


def test_a_file_is_parsed_once_and_again_when_it_changes(monkeypatch):
    def write(rows):
        Path("leaf.json").write_text(json.dumps({"user_data": {"w": {"x": rows}}}))

    read, parsed = cached_table.read_file, []
    monkeypatch.setattr(
        cached_table, "read_file", lambda p, s: parsed.append(p.suffix) or read(p, s)
    )
    write([[1, 2]])
    assert [shard({"data-path": "leaf.json"}).table.x.tolist() for _ in "abc"] == [[[1, 2]]] * 3
    write([[1, 2], [3, 4]])
    assert len(shard({"data-path": "leaf.json"}).table.x) == 2
    assert (parsed.count(".json"), len(list(Path(".cache/sites").iterdir()))) == (2, 1)


@pytest.mark.parametrize("strategy", ["exact", "fkm"])
def test_an_ordinary_round_imports_nothing_heavy(strategy):
    np.savez("own.npz", x=blobs()[0])
    code = f"""
import sys, numpy
from flwr.app import Context, Message, RecordDict
from clients.app import app
from fedkr.protocol import body, broadcast, codecs, flower_internals
sent = broadcast.Broadcast(codecs.CODECS_BY_NAME["float32"], 1, [numpy.eye(4)] * 2, [0.1] * 2, 2)
config = {{"strategy": "{strategy}", "aggregator": "product", "sets": "4x4"}}
context = Context(1, 9, {{"data-path": "own.npz"}}, RecordDict(), config)
with flower_internals.server_identity(1):
    request = body.to_records(sent.encoded_in_full.to_body() | {{"round": 1, "setup": []}})
    reply = app(Message(request, 9, "train"), context)
heavy = {{"torch", "sklearn", "matplotlib", "pandas", "numba", "scipy"}}
print("counts" in reply.content["fedkr"], *heavy & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"


def test_a_run_cannot_turn_a_sites_rows_into_its_columns():
    Path("own.csv").write_text("who,age,mass\nann,31,60\nbob,47,82\nced,52,75\n")
    with pytest.raises(FedkrError, match="own node config has transpose"):
        shard({"data-path": "own.csv"}, transpose=True)
    assert shard({"data-path": "own.csv", "transpose": True}, transpose=True).table.x.shape == (
        2,
        3,
    )


def test_a_site_files_held_out_rows_count_only_under_holdout():
    write_site_file("own.npz", Table("north", np.ones((20, 2)), held_out=np.ones((1, 2))))
    assert shard({"data-path": "own.npz"}).table.held_out is None
    assert shard({"data-path": "own.npz"}, holdout=0.1).table.held_out is not None
