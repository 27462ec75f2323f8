import numpy as np
import pytest

from fedkr.errors import FedkrWarning
from fedkr.protocol import codecs
from fedkr.protocol.body import get_counts, read_body
from fedkr.protocol.local_summary import read_summary
from tests.support import as_sites, blobs, federate


@pytest.mark.sampled(1)
@pytest.mark.notes("may be poor", "of the clusters have rows", "k-FED can't make")
@pytest.mark.parametrize(
    ("strategy", "sets", "aggregator"),
    [
        ("exact", "5x5", "sum"),
        ("exact", "25", "sum"),
        ("exact", "5x5", "product"),
        ("fkm", "25", "sum"),
        ("fkm", "5x5", "sum"),
        ("kfed", "25", "sum"),
        ("k-FED", "25", "sum"),
    ],
)
def test_tiny_clients_are_named_and_no_row_leaves_them(strategy, sets, aggregator):
    parts = np.split(blobs(103)[0], [0, 1, 3])
    options = {"strategy": strategy, "sets": sets, "aggregator": aggregator}
    if strategy == "k-FED":
        options |= {"strategy": "kfed", "local_k": 25}
    with pytest.warns(FedkrWarning, match=r"site-0 \(0\), site-1 \(1\)"):
        rows, grid = federate(as_sites(*parts), rounds=3, scale="standard", **options)
    assert rows[-1]["rows"] == 103
    pooled = np.concatenate(parts[2:])
    for _, reply in grid.log:
        site, body = grid.nodes.index(reply.metadata.src_node_id), read_body(reply.content)
        if site < 2:
            assert not {"moments", "vectors", "sums", "weights", "digest"} & body.keys()
        elif "vectors" in body:
            means = read_summary(codecs.CODECS_BY_NAME["float32"], body, 100, 4, aggregator).means
            own = (parts[site] - pooled.mean(axis=0)) / pooled.std(axis=0)
            assert np.abs(means[:, None] - own).max(axis=2).min() > 1e-3
        elif "sums" in body:
            counts = get_counts(body, "counts", 10 if "x" in sets else 25, 100)
            if aggregator == "product":
                counts = counts.reshape(2, 5)[(body["round"] - 1) % 2]
            assert 1 not in counts


@pytest.mark.notes("Only .* clusters have rows", "left out under --min-cluster-size")
def test_fkm_runs_when_fewer_than_k_means_arrive():
    rows, _ = federate(as_sites(*np.split(blobs(24)[0], 3)), strategy="fkm", sets="20", rounds=2)
    assert 0 < rows[-1]["inertia"] < blobs(24)[0].var(axis=0).sum() * 24
