"""--epsilon: its results, its records and its refusals."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans

from fedkr import FedkrError, KhatriRaoKMeans, load
from fedkr.data.sites.bounds import read_bounds
from fedkr.errors import FedkrWarning
from fedkr.privacy.accounting import rho_for
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from fedkr.storage.schema import Schema
from simulations import fit_federated, simulate
from strategies.aggregation import noise_planning
from tests.support import as_sites, blobs, federate, in_turn

SITES = as_sites(*np.split(blobs(4000, 6)[0], 4))
RUN = {"sets": "3x2", "rounds": 6, "epsilon": 2, "bounds": "-15:15"}
pytestmark = pytest.mark.notes("This simulation draws", "Expect noise")


def spent_by_a_site(grid):
    asked = {sent["serial"]: sent["ask.1"] for sent, _ in in_turn(grid, "Private")}
    return sum(asked.values())


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("features", "bound"), [(2, 15), (2, 15_000), (6, 15), (30, 1500)])
def test_with_many_rows_it_nears_the_pooled_fit_however_wide_the_bounds(features, bound):
    x = blobs(20_000, features, seed=4)[0]
    model = fit_federated(x, clients=3, sets=8, epsilon=4, bounds=(-bound, bound))
    assert model.inertia_ == pytest.approx(-model.score(x))
    assert model.inertia_ < 1.1 * KMeans(8, n_init=3, random_state=0).fit(x).inertia_


def test_as_the_noise_fades_a_grid_is_fitted_as_well_as_pooled():
    x = np.concatenate([site.x for site in SITES])
    model = fit_federated(x, clients=3, **RUN | {"epsilon": 1e5, "rounds": 20})
    assert model.inertia_ < 1.25 * KhatriRaoKMeans("3x2", random_state=0).fit(x).inertia_
    assert model.rounds_.noisy_inertia.iloc[-1] == pytest.approx(model.inertia_, rel=0.01)


def test_every_release_is_paid_for_and_recorded():
    with pytest.warns(FedkrWarning, match="not private"):
        rows, grid = federate(SITES, out="run", **RUN)
    record = json.loads(Path("run/privacy.json").read_text())
    assert spent_by_a_site(grid) == pytest.approx(record["rho_spent"])
    assert 0.999 < record["rho_spent"] / rho_for(2, 1e-6) <= 1
    assert rows[-1]["epsilon_spent"] == pytest.approx(2, rel=1e-3)
    load("run").save("copy.npz")
    for about in (
        record,
        load("copy.npz").privacy_,
        json.loads(Path("run/config.json").read_text())["privacy"],
    ):
        assert (about["epsilon"], about["delta"], about["colluding"], about["simulated"]) == (
            2,
            1e-6,
            1,
            True,
        )
        assert "protects nothing" in about["assumptions"][-1]
    assert "not private" in Path("run/notes.txt").read_text()
    assert not hasattr(load("run").fit(SITES[0].x), "privacy_")


def test_an_outsider_can_redo_the_sum_and_a_newer_record_is_refused(cli):
    federate(SITES, out="run", **RUN)
    record = json.loads(Path("run/privacy.json").read_text())
    parts = [part for release in record["releases"] for part in release["statistics"]]
    rho = sum(part["sensitivity"] ** 2 / (2 * part["variance"]) for part in parts)
    assert rho == pytest.approx(record["rho_spent"])
    assert all(part["variance"] == pytest.approx(3 * part["variance_a_site"]) for part in parts)
    for change, cause in (({"format_version": 3}, "Upgrade fedkr"), ({"releases": []}, "damaged")):
        Path("run/privacy.json").write_text(json.dumps(record | change))
        assert cause in cli("report run", 1).err
        with pytest.raises(FedkrError, match=cause):
            federate(SITES, out="run", resume=True, **RUN)


def test_groups_and_writers_get_a_warning():
    np.savez("rows.npz", x=SITES[0].x, writer=np.arange(1000) % 9)
    frame = pd.DataFrame(SITES[0].x, columns=list("abcdef")).assign(who=np.arange(1000) % 9)
    for data, more in (("rows.npz", {}), (frame, {"group": "who"})):
        with pytest.warns(FedkrWarning, match="protects each row, and not a person"):
            simulate(data, clients=3, **RUN | more | {"rounds": 2})


@pytest.mark.parametrize("codec", ["float32", "compact"])
def test_the_true_figures_steer_nothing(codec, monkeypatch):
    federate(SITES, out="with", codec=codec, **RUN)
    monkeypatch.setattr(
        "strategies.aggregation.masked_federation.MaskedFederation.for_research", False
    )
    rows, grid = federate(SITES, out="without", codec=codec, **RUN)
    assert ("noisy_inertia" in rows[-1], rows[-1]["bytes_score"]) == (False, 0)
    np.testing.assert_array_equal(load("with").cluster_centers_, load("without").cluster_centers_)


@pytest.mark.notes("retry of round")
def test_a_resume_pays_for_the_round_that_was_lost():
    def silent(reply, site):
        return None if site == 0 and reply.metadata.group_id == "3" else reply

    with pytest.raises(FedkrError, match="Round 3 needs every site"):
        federate(SITES, silent, timeout=0.2, out="run", **RUN)
    for change, cause in (
        ({"rounds": 9}, "shared among 6"),
        ({"bounds": "-9:9"}, "bounds have changed"),
        ({"epsilon": 3}, "--epsilon was"),
    ):
        with pytest.raises(FedkrError, match=cause):
            federate(SITES, out="run", resume=True, **RUN | change)
    Path("run/privacy.json").rename("kept")
    with pytest.raises(FedkrError, match="budget spent is unknown"):
        federate(SITES, out="run", resume=True, **RUN)
    Path("kept").rename("run/privacy.json")
    assert len(federate(SITES, out="run", resume=True, **RUN)[0]) == 6
    releases = json.loads(Path("run/privacy.json").read_text())["releases"]
    assert [release["purpose"] for release in releases].count("round 3") == 2
    assert sum(release["rho"] for release in releases) <= rho_for(2, 1e-6)


def test_a_start_that_broke_off_stays_paid_for():
    def stop(reply, site):
        if reply.content["fedkr"].get("serial") == 5:
            raise KeyboardInterrupt
        return reply

    with pytest.raises(KeyboardInterrupt):
        federate(SITES, stop, out="run", **RUN)
    lost = json.loads(Path("run/privacy.json").read_text())["rho_spent"]
    grid = federate(SITES, out="run", resume=True, **RUN)[1]
    assert lost > 0 and lost + spent_by_a_site(grid) <= rho_for(2, 1e-6)


@pytest.mark.notes("retry of round")
def test_without_a_site_the_others_add_its_noise_and_the_retry_is_paid_for():
    def silent(reply, site):
        return None if site == 0 and reply.metadata.group_id == "3" else reply

    with pytest.warns(FedkrWarning, match="goes on without"):
        rows, grid = federate(SITES, silent, timeout=0.2, allow_missing=True, **RUN)
    assert len({sent["serial"] for sent, _ in in_turn(grid, "Private") if sent["round"] == 3}) == 2
    assert (spent_by_a_site(grid) <= rho_for(2, 1e-6), rows[-1]["rows"]) == (True, 3000)


def test_scaling_and_filling_in_are_released_and_rows_are_clipped():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"Age": rng.normal(50, 12, 30_000), "dose": rng.normal(0.2, 0.05, 30_000)})
    frame.loc[::4, "dose"], frame.loc[1, "Age"] = np.nan, 1e90
    Path("bounds.csv").write_text("Column;High;Low\ndose;0,5;0\nage;120;0\nother;1;0\n")
    options = {"sets": 3, "epsilon": 2, "bounds": "bounds.csv", "missing": "mean", "clients": 3}
    with pytest.warns(FedkrWarning, match="missing values"):
        simulate(frame, scale="standard", out="run", **options)
    scaling = SavedModel.load("run").scaling
    np.testing.assert_allclose([scaling.shift, scaling.fill], [[50, 0.2]] * 2, rtol=0.02)
    np.testing.assert_allclose(scaling.scale, [12, 0.05 * 0.75**0.5], rtol=0.1)
    assert scaling.fill[1] != frame.dose.mean()
    assert "column scales" in Path("run/privacy.json").read_text()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_fills_little_of_its_bounds_is_still_scaled(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(6000, 3)) + np.outer(rng.integers(2, size=6000), [0, 0, 10])
    Path("bounds.csv").write_text("column,low,high\n1,-4,4\n2,-4,4\n3,-50,150\n")
    options = {"sets": 2, "epsilon": 1, "bounds": "bounds.csv", "clients": 3, "seed": seed}
    simulate(x, scale="standard", out="run", **options)
    np.testing.assert_allclose(SavedModel.load("run").scaling.scale, x.std(axis=0), rtol=0.3)
    with pytest.warns(FedkrWarning, match="By the --bounds: Column 'column_3' decides"):
        simulate(x, **options)
    Path("bounds.csv").write_text("column,low,high\n1,-4,4\n2,-4,4\n3,-1e6,1e6\n")
    with pytest.warns(FedkrWarning, match="spread of 'column_3' is lost in the noise"):
        simulate(x, scale="standard", **options)


def test_bounds_in_the_wrong_units_get_a_note():
    with pytest.warns(FedkrWarning, match="of the rows lie outside --bounds"):
        federate(SITES, **RUN | {"bounds": "0:1", "rounds": 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("column,low,high\na,0,1\n", "no bounds for 'b'"),
        ("column,low,high\na,0,1\nb,0,1\nA,0,2\n", "twice"),
        ("column,low,high\na,0,1\nb,1,1\n", "column 'b', goes from 1 to 1"),
        ("column,low,high\na,0,1\nb,,1\n", "can't be read"),
        ("column,min,max\na,0,1\nb,0,1\n", "can't be read"),
        ("", "can't be read"),
    ],
)
def test_bad_bounds(text, cause):
    Path("bounds.csv").write_text(text)
    with pytest.raises(FedkrError, match=cause):
        read_bounds("bounds.csv").feature_ranges(Schema(2, ("a", "b")))


def test_columns_without_names_have_their_bounds_by_position():
    Path("bounds.csv").write_text("column,low,high\n3,-1,1\n1,0,255\n")
    assert read_bounds("bounds.csv").feature_ranges(Schema(2, positions=(1, 3))).tolist() == [
        [0, -1],
        [255, 1],
    ]


def test_auto_follows_the_noise():
    vectors = [
        sum(noise_planning.choose_sizes(strength, 20_000, 100)) for strength in (3, 30, 100, 1000)
    ]
    assert vectors == sorted(set(vectors))
    few, many = (len(simulate(SITES[0].x, sets=6, epsilon=e, bounds="-15:15")) for e in (0.3, 30))
    assert 2 <= few < many <= 20


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"bounds": None}, "needs --bounds"),
        ({"bounds": "1:0"}, "low that is under the high"),
        ({"bounds": "0-255"}, "no range and no file"),
        ({"epsilon": None}, "protect nothing without --epsilon"),
        ({"epsilon": 0}, "--epsilon is 0"),
        ({"aggregator": "product"}, "covers sums only"),
        ({"strategy": "dkm"}, "no noise is calibrated for a network"),
        ({"categorical": "ward"}, "level's name"),
        ({"holdout": 0.2}, "which others are held out"),
        ({"min_cluster_size": 5}, "move others in or out"),
        ({"rounds": 1}, "at least 2 --rounds"),
        ({"tol": 0.01}, "can't stop at --tol"),
        ({"sets": (4,) * 12}, "needs an exact search"),
    ],
)
def test_what_would_break_it_is_refused(options, reason):
    with pytest.raises(FedkrError, match=reason):
        simulate(**RUN | options)
    assert Settings(**RUN).secure


@pytest.mark.slow
def test_the_commands(cli):
    np.savez("rows.npz", x=SITES[0].x)
    printed = cli(
        "simulate --data rows.npz --clients 3 --sets 3 --epsilon 2 --bounds -15:15 --out run"
    )
    assert "privacy  ε = 2 of 2 spent at δ = 1e-06" in printed.out
    cli("report run")
    assert "protects nothing" in Path("report.html").read_text()
    printed = cli(
        "compare --data rows.npz --clients 3 --bounds=-15:15 --epsilons 0.2,20 --budgets 6 "
        "--methods exact,kr-two --seeds 1 --rounds 4 --out both"
    )
    best = pd.read_csv("both/summary.csv").groupby(["method", "epsilon"]).inertia_per_row.min()
    assert (best.unstack()[20.0] < best.unstack()[0.2]).tolist() == [True, True]
    assert "ε = 0.2" in printed.out
    assert Path("both/epsilon.png").exists()
    cli("plot both --out again.png")
