from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import load_digits

from fedkr import KhatriRaoKMeans, load
from fedkr.data.writers import BENCHMARK_WRITERS
from simulations.experiments.paper import federated
from simulations.experiments.paper.datasets import DatasetLoader, double_digits
from tests.support import blobs


def test_fit_saves_a_model_that_takes_raw_rows(cli):
    printed = cli("fit digits --sets 3x3 --n-init 1 --scale standard --out m.npz")
    x = load_digits().data
    scaled, model = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1), load("m.npz")
    inertia = ((scaled - model.cluster_centers_[model.predict(x)]) ** 2).sum()
    assert f"{inertia:,.0f}" in printed.out


def test_fit_does_not_write_over_data(cli):
    np.savez("rows.npz", x=blobs()[0])
    assert "is no model" in cli("fit rows.npz --sets 2 --out rows.npz", 1).err
    assert "x" in np.load("rows.npz")


def test_quantize_restores_an_image_whose_colours_form_a_grid(cli):
    colours = [(red, green, 90) for red in (20, 120, 240) for green in (10, 100, 200)]
    image = np.array(colours, np.uint8).reshape(3, 3, 3).repeat(9, 0).repeat(9, 1)
    Image.fromarray(image).save("in.png")
    assert "k-means, 6 colours" in cli("quantize in.png --sets 3x3 --out both.png --save q.png").out
    np.testing.assert_array_equal(np.asarray(Image.open("q.png")), image)
    Path("bad.png").write_text("no image")
    assert "no readable image" in cli("quantize bad.png", 1).err


def test_reproduce_runs_what_it_has_and_names_the_rest(cli):
    x, y = blobs()
    np.savez("r15.npz", x=x, y=y)
    printed = cli("reproduce --data . --datasets r15,har --only table2 --n-init 1 --out o")
    table = pd.read_csv("o/table2.csv")
    assert (table.paper_ratio.tolist(), table.ratio.iloc[-1]) == ([3.44, 1.68, 11.77, 1], 1)
    assert "har.npz, from the UCI" in printed.out


@pytest.mark.slow
def test_reproduce_draws_the_sweep_and_the_scaling(cli):
    cli("reproduce --datasets blobs --only sets,scaling --shrink 50 --n-init 1 --out o")
    sweep = pd.read_csv("o/sets.csv").pivot(index="value", columns="method", values="inertia")
    assert (sweep["Khatri-Rao sum"] < sweep["k-means(h1+h2)"]).all()
    assert len(pd.read_csv("o/scaling.csv")) == 60
    assert sorted(path.name for path in Path("o").glob("*.png")) == ["scaling.png", "sets.png"]


def small_femnist():
    """As many writers as the benchmark has, and one more, with 6 images of 2 by 2 pixels each."""
    rng = np.random.default_rng(0)
    writers = np.repeat([*BENCHMARK_WRITERS, "f9999_99"], 6)
    return {"x": rng.integers(256, size=(606, 4), dtype=np.uint8), "writer": writers}


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("source", "rows"), [("folder", 606), ("download", 600)])
def test_reproduce_draws_the_federated_figure(cli, monkeypatch, source, rows):
    np.savez("femnist100.npz" if source == "folder" else "all.npz", **small_femnist())
    monkeypatch.setattr(federated, "femnist_file", lambda: Path("all.npz"))
    monkeypatch.setattr(federated, "_BUDGETS", (12,))
    printed = cli("reproduce --data . --only federated --n-init 1 --out o")
    assert ("download is used" in printed.err) == (source == "download")
    results = pd.read_csv("o/federated.csv", dtype={"sets": str})
    assert set(results.rows) == {rows} and set(results.clients) == {10}
    models = results[["strategy", "sets", "aggregator"]].drop_duplicates()
    assert models.values.tolist() == [
        ["fkm", "12", "sum"],
        ["fkm", "6x6", "product"],
        ["exact", "4x4x4", "sum"],
    ]
    last = results[results["round"] == 4].groupby("method", sort=False)
    inertia = last.inertia.mean() / rows
    assert f"is {inertia['fkm'] / inertia['kr-fkm']:.2f} to" in printed.out
    axes = federated.federated_figure(results).axes[0]
    assert [line.get_ydata().item() for line in axes.lines] == pytest.approx(inertia.tolist())
    assert [name.get_text() for name in axes.texts] == [
        "12 centroids",
        "2 sets of 6",
        "3 sets of 4",
    ]
    assert f"FEMNIST, {rows} images at 10 clients" in axes.get_title()
    assert Image.open("o/federated.png").width > 1000


def test_reproduce_says_what_to_do_without_a_network(cli, monkeypatch):
    def offline(*_, **__):
        raise ConnectionError

    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_, **__: None)
    said = cli("reproduce --only femnist", 1).err
    assert "Go online" in said and "FOLDER/femnist100.npz" in said


def test_double_digits_lie_side_by_side():
    x, y = double_digits(np.arange(10).repeat(784).reshape(10, 784), np.arange(10), 50)
    images = x.reshape(50, 28, 56)
    np.testing.assert_array_equal(10 * images[:, 5, 27] + images[:, 5, 28], y)


@pytest.mark.parametrize(("aggregator", "best_seen"), [("sum", 3.284), ("product", 1.676)])
def test_quality_on_r15(outside_data, aggregator, best_seen):
    [(_, x, _)] = DatasetLoader(outside_data).load_each(["r15"])
    fitted = KhatriRaoKMeans((3, 5), aggregator, n_init=20, random_state=0).fit(x)
    assert fitted.inertia_ / 10.20 < 1.01 * best_seen
