import json
from pathlib import Path

import numpy as np
import pytest

from fedkr import FedkrError, load
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import read_body
from fedkr.protocol.serialising import serialise
from simulations import simulate
from simulations.engines.grids import SimulatedGrid
from tests.support import as_sites, blobs, federate

X = blobs(1200, 200)[0]
SITES = as_sites(*np.split(X, 6))
pytestmark = pytest.mark.usefixtures("shared_searches")


@pytest.mark.sampled(3)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "model",
    [{"sets": "24"}, {"sets": "8x8x8"}, {"sets": "12x12", "aggregator": "product"}],
    ids=str,
)
def test_coarse_codecs_save_bytes_and_cost_little_at_any_scale(model, scale):
    sites = as_sites(*np.split(scale * (X + 20), 6))
    plain, half, compact = (
        federate(sites, rounds=4, n_init=1, codec=codec, out=codec, **model)[0][-1]
        for codec in ("float32", "float16", "compact")
    )
    assert compact["inertia"] < 1.003 * plain["inertia"]
    assert half["inertia"] < 1.01 * plain["inertia"]
    assert compact["inertia"] == pytest.approx(-load("compact").score(scale * (X + 20)))
    for key in ("bytes_down", "bytes_up"):
        assert 2 * compact[key] < half[key] < 0.55 * plain[key]


@pytest.mark.slow
def test_only_a_client_in_step_gets_a_change():
    def silent(reply, site):
        return None if (site, reply.metadata.group_id) == (0, "2") else reply

    with pytest.warns(FedkrWarning, match="site-0"):
        _, grid = federate(SITES[:2], silent, sets="3x3", codec="compact", rounds=4, timeout=0.3)
    bases = [read_body(sent.content).get("base") for sent, _ in grid.log[4:]]
    assert bases == [None, None, 1, 1, None, 2, 3, 3]


def test_sampling_follows_seed_and_round_and_scoring_is_counted_apart():
    def sampled(seed, **options):
        options |= {"moves": "off"}
        rows, grid = federate(
            SITES, sets="3x3", rounds=5, fraction=0.3, start_clients=2, seed=seed, **options
        )
        kinds = [(s.metadata.message_type, s.metadata.dst_node_id) for s, _ in grid.log]
        assert sum(kind == "train.start" for kind, _ in kinds) == 2
        return rows, [node for kind, node in kinds if kind == "train"]

    (everyone, nodes), (only_sample, same) = sampled(0, out="run"), sampled(0, score="sample")
    assert (nodes, len(nodes)) == (same, 10)
    assert nodes != sampled(1)[1]
    assert len(set(nodes)) > 2
    assert [(row["clients"], row["rows"]) for row in (everyone[-1], only_sample[-1])] == [
        (2, 1200),
        (2, 400),
    ]
    assert everyone[-1]["inertia"] == pytest.approx(-load("run").score(X))
    assert everyone[-1]["bytes_down"] == only_sample[-1]["bytes_down"]
    assert everyone[-1]["bytes_score"] > everyone[-1]["bytes_down"]


@pytest.mark.parametrize(
    ("codec", "budget"), [("float32", 10_000), ("float16", 5000), ("compact", 3000)]
)
def test_a_budget_in_bytes_is_kept_and_used(codec, budget):
    _, grid = federate(SITES, budget=f"{budget / 1000}kB", codec=codec, rounds=3, n_init=1)
    largest = max(len(serialise(sent)) for sent, _ in grid.log)
    assert 0.75 * budget < largest <= budget


def test_a_budget_in_vectors_and_one_too_small():
    federate(SITES, budget=12, rounds=1, n_init=1, out="run")
    assert load("run").sets_ == (4, 4, 4)
    with pytest.raises(FedkrError, match="too small"):
        federate(SITES, budget="300B")


def test_an_approximate_run_says_so_and_its_inertia_never_rises():
    with pytest.warns(FedkrWarning, match="approximate"):
        rows, _ = federate(
            SITES[:2], sets=[4] * 12, rounds=5, n_init=1, min_cluster_size=1, out="run"
        )
    assert json.loads(Path("run/config.json").read_text())["search"] == "approximate"
    assert (np.diff([row["inertia"] for row in rows]) < 1e-3).all()


@pytest.mark.notes("covers only some")
@pytest.mark.parametrize("options", [{}, {"secure": True}, {"fraction": 0.5}], ids=str)
def test_the_trips_are_the_batches_that_were_sent_also_after_a_resume(options, monkeypatch):
    sites, batches = np.split(blobs(120)[0], 4), []
    push = SimulatedGrid.push_messages
    monkeypatch.setattr(
        SimulatedGrid, "push_messages", lambda *given: batches.append(0) or push(*given)
    )
    trips = simulate(sites, sets=2, rounds=3, profile="off", **options).trips.tolist()
    assert trips[-1] == len(batches)
    simulate(sites, sets=2, rounds=1, out="run", **options)
    resumed = simulate(sites, sets=2, rounds=3, out="run", resume=True, **options)
    assert resumed.trips.tolist() == trips
