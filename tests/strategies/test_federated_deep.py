from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

from fedkr import load
from fedkr.core.metrics import label_scores
from fedkr.core.model import Model
from fedkr.core.search.cpu import CpuRows
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import Settings
from simulations import compare, fit_federated
from strategies import make_strategy
from tests.support import SpyGrid, as_sites, blobs, brute_force, federate, on_a_ring, without_time

torch = pytest.importorskip("torch")

from fedkr.deep.architecture import Architecture  # noqa: E402
from fedkr.deep.network import Autoencoder  # noqa: E402
from fedkr.deep.training import Trainer  # noqa: E402

X = blobs()[0] / 3
SITES = as_sites(*np.split(X[np.argsort(X[:, 0])], [50, 170]))
TINY = {"hidden": "64,48", "latent": 3, "sets": "3x2", "batch_size": 32, "n_init": 1}
pytestmark = pytest.mark.notes("No rows fall in", "These clients have")
SHAPE = Architecture(4, (64, 48), 3, factor_outer=True)


def begun(sites, **options):
    """A joint round from a given model, through Flower's own loop."""
    rng = np.random.default_rng(0)
    weights = [w.astype("f4").astype("f8") for w in SHAPE.initial_weights(X.mean(0), 4.0, rng)]
    z = Autoencoder(SHAPE, weights, "cpu").embed(torch.tensor(X - weights[0][0, :4]).float())
    model = Model.from_sets([z[:3], (z[3:5] - z.mean(0)).astype("f4")])
    settings = Settings(data="own", clients=len(sites), pretrain_rounds=1, **TINY | options)
    strategy = make_strategy(settings)
    with server_identity(1):
        grid = SpyGrid(sites, settings)
        messages = strategy.configure_train(2, ArrayRecord([*weights, *model.sets]), None, grid)
        arrays, _ = strategy.aggregate_train(2, grid.send_and_receive(messages))
    return weights, model, z, arrays.to_numpy_ndarrays(), strategy


@pytest.mark.parametrize("method", ["dkm", "idec"])
def test_one_client_with_one_step_is_the_centralised_step(method):
    options = {"strategy": method, "batch_size": 300, "local_steps": 1, "min_cluster_size": 1}
    weights, model, _, federated, _ = begun(as_sites(X), **options)
    network = Autoencoder(SHAPE, weights, "cpu")
    trainer = Trainer(network, 1e-4, model, method, frequencies=np.ones(6))
    next(trainer.steps(network.prepare_inputs(CpuRows(X)), 300, np.random.default_rng(0)))
    for ours, central in zip(
        federated, [*network.weights(), *trainer.current_model().sets], strict=True
    ):
        np.testing.assert_allclose(ours, central, atol=5e-6)  # a step is 1e-4
    assert np.abs(federated[-1] - model.sets[-1]).max() > 5e-5


def test_protocentroids_are_averaged_by_use_and_frequencies_summed():
    parts, options = (
        np.split(X, [60]),
        {"strategy": "idec", "batch_size": 300, "min_cluster_size": 1},
    )
    _, model, z, together, strategy = begun(as_sites(*parts), **options)
    alone = [begun(as_sites(part), **options)[3][-2] for part in parts]
    used = [
        np.bincount(brute_force(p, model.centroids())[0] // 2, minlength=3)
        for p in np.split(z, [60])
    ]
    expected = sum(u[:, None] * a for u, a in zip(used, alone, strict=True)) / sum(used)[:, None]
    np.testing.assert_allclose(together[-2], expected, atol=1e-6)
    kernel = 1 / (1 + ((z[:, None] - model.centroids()) ** 2).sum(axis=2))
    soft = (kernel / kernel.sum(axis=1, keepdims=True)).sum(axis=0)
    np.testing.assert_allclose(strategy.state.frequencies, soft, rtol=1e-4)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    ("method", "codec", "stop"),
    [
        ("dkm", "float32", "5"),
        ("idec", "float16", "7"),
        ("idec", "compact", "6"),
        ("neighbours", "float32", "3"),
        ("neighbours", "compact", "5"),
        ("neighbours", "compact", "7"),
    ],
)
def test_the_phases_a_faithful_log_and_a_resume_in_each(method, codec, stop):
    def kill(reply, site):
        if reply.metadata.group_id == stop:
            raise KeyboardInterrupt
        return reply

    options = TINY | {"strategy": method, "codec": codec, "rounds": 8, "scale": "standard"}
    options |= {"pretrain_rounds": 4, "align_rounds": 2, "local_steps": 6}
    with torch.device("meta"):
        rows, _ = federate(SITES, out="whole", **options)
    table, model = pd.read_csv("whole/rounds.csv"), load("whole")
    later = "trial align align joint" if method == "neighbours" else "align align joint joint"
    assert table.phase.tolist() == ["pretrain"] * 3 + ["start", *later.split()]
    assert table.inertia.isna().sum() == 4
    assert table.reconstruction[7] < 0.9 * table.reconstruction[0]
    scaled = (X - X.mean(0)) / X.std(0)
    inertia = ((scaled - model.decoded_centers_[model.predict(X)]) ** 2).sum()
    assert rows[-1]["inertia"] == pytest.approx(inertia, rel=1e-5)
    with pytest.raises(KeyboardInterrupt):
        federate(SITES, kill, out="run", **options)
    assert without_time(federate(SITES, out="run", resume=True, **options)[0]) == without_time(rows)
    assert Path("run/model.npz").read_bytes() == Path("whole/model.npz").read_bytes()


@pytest.mark.notes("The clusters have collapsed")
def test_factors_cross_the_wire_and_a_frozen_encoder_does_not():
    options = TINY | {"strategy": "dkm", "rounds": 4, "freeze_encoder": True}
    _, grid = federate(SITES, **options)
    sizes = {
        int(sent.metadata.group_id): (
            len(read_body(sent.content)["model"]),
            len(read_body(reply.content).get("changes", "")),
        )
        for sent, reply in grid.log[3:]
    }
    assert sizes[1] == pytest.approx((4 * SHAPE.n_parameters,) * 2, rel=0.03)
    assert max(sizes[4]) < 400 < SHAPE.n_parameters < SHAPE.to_dense().n_parameters


@pytest.mark.notes("The clusters have collapsed")
def test_compare_and_plot_take_deep_methods(cli):
    np.savez("rows.npz", x=np.tile(X, 16))
    options = {"hidden": "8", "rounds": 3, "seeds": 1, "budgets": 4, "codec": "float32"}
    results = compare("rows.npz", methods="kr-idec,exact", clients=2, out="c", **options)
    assert results.dropna(subset="inertia").groupby("method").size().to_dict() == {
        "exact": 9,
        "kr-idec": 1,
    }
    assert "Saved" in cli("plot c/runs/kr-idec-2x2-float32-seed0 --protocentroids").out


@pytest.mark.notes("The clusters have collapsed")
def test_compare_gives_each_method_its_own_network():
    options = {"latent": 2, "rounds": 2, "seeds": 1, "budgets": 4, "local_steps": 1, "n_init": 1}
    options |= {"codec": "float32"}
    compare(methods="kr-dkm,kr-neighbours,neighbours", clients=2, out="c", **options)
    shapes = {
        run.name.split("-float")[0]: load(run).get_params() for run in Path("c/runs").iterdir()
    }
    assert {name: (own["hidden"], own["latent"]) for name, own in shapes.items()} == {
        "kr-dkm-2x2": ((1024, 512, 256), 2),
        "kr-neighbours-2x2": ((128, 64), 2),
        "neighbours-4": ((128, 64), 2),
        "neighbours-8": ((128, 64), 2),
        "neighbours-16": ((128, 64), 2),
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "aggregator"), [("neighbours", "sum"), ("neighbours", "product"), ("dkm", "sum")]
)
def test_clusters_that_form_no_grid_each_get_a_cell(method, aggregator):
    x, y = on_a_ring()
    options = TINY | {"strategy": method, "aggregator": aggregator, "batch_size": 64, "rounds": 12}
    model = fit_federated([*np.split(x, [1, 100]), x[:0]], **options | {"n_init": 3})
    assert label_scores(model.labels_, y)["acc"] > 0.98


def test_empty_cells_are_reported():
    x = np.eye(3).repeat(20, axis=0)
    with pytest.warns(FedkrWarning, match="No rows fall in 1 of the 4 clusters"):
        fit_federated([x, x], **TINY | {"strategy": "dkm", "sets": "2x2", "rounds": 3})
