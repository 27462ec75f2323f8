"""What users stored with fedkr 0.1.0 still opens, and gives the answers that it gave then."""

import io
from pathlib import Path

import pandas as pd
import pytest

from fedkr import load
from simulations import simulate
from tests.release.make_files import COMPARE, MODELS, READ, RUNS

STORED = [f"models/{name}.npz" for name in (*MODELS, "deep")] + [f"folders/{name}" for name in RUNS]


def skip_without_torch(name):
    if "deep" in name or "idec" in name:
        pytest.importorskip("torch")


def expected(path, what):
    return pd.read_csv(f"expected/{path.removesuffix('.npz').replace('/', '-')}-{what}.csv")


@pytest.mark.notes("have missing values", "are latent")
@pytest.mark.parametrize("path", STORED)
def test_a_model_opens_predicts_and_exports(cli, path):
    skip_without_torch(path)
    data = "gaps.csv" if "scaled" in path else "sites"
    labelled = expected(path, "predict")
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(cli(f"predict {path} {data}").out)), labelled
    )
    assert load(path).predict(labelled).tolist() == labelled.cluster.tolist()
    exported = pd.read_csv(io.StringIO(cli(f"export {path} --protocentroids").out))
    pd.testing.assert_frame_equal(exported, expected(path, "export"), rtol=1e-5)


def test_run_folders_plot_and_report(cli):
    pytest.importorskip("torch")
    folders = " ".join(f"folders/{name}" for name in RUNS)
    cli(f"plot {folders} --out runs.svg")
    assert "kfed 3" in Path("runs.svg").read_text()
    cli(f"report {folders}")
    page = Path("report.html").read_text("utf-8")
    assert all(f"<h2>{name}</h2>" in page for name in RUNS)


@pytest.mark.notes("search is approximate")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes(cli, name):
    skip_without_torch(name)
    folder = f"folders/{name}"
    before = pd.read_csv(f"{folder}/rounds.csv")
    cli(f"simulate --data sites {READ} {RUNS[name]} --rounds 5 --out {folder} --resume")
    after, unbroken = pd.read_csv(f"{folder}/rounds.csv"), expected(folder, "rounds")
    pd.testing.assert_frame_equal(after[: len(before)], before)
    assert list(after) == list(unbroken)
    close = 0.01 if name == "idec" else 1e-4  # its protocentroids now learn at the paper's rate
    assert after.inertia.iloc[-1] == pytest.approx(unbroken.inertia.iloc[-1], rel=close)
    assert after.bytes_down.tolist() == pytest.approx(unbroken.bytes_down.tolist(), rel=0.02)


def test_a_comparison_plots_and_resumes(cli):
    cli("plot comparison --out again.svg")
    assert "Exact Khatri-Rao, two sets" in Path("again.svg").read_text()
    before = pd.read_csv("comparison/results.csv")
    cli(f"compare {COMPARE} --rounds 3 --out comparison --resume")
    after = pd.read_csv("comparison/results.csv")
    kept = after.loc[after["round"] < 3, before.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, before)
    assert after["round"].max() == 3


def test_site_files_are_the_sites_that_they_came_from():
    columns = ["inertia", "nmi", "rows"]
    stored, read = simulate("site-files", sets=4), simulate("sites", label="kind", sets=4)
    pd.testing.assert_frame_equal(stored[columns], read[columns])
