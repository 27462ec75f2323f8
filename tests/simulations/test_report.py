import json
import re
from dataclasses import replace
from datetime import date
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist
from scipy.stats.contingency import association
from sklearn.decomposition import PCA

import fedkr
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from fedkr.study.map_plane import principal_plane
from simulations import runner

HOSTILE = "<script>alert(1)</script>"
RNG = np.random.default_rng(0)
GROUPS = np.repeat([0, 1, 2], [300, 200, 100])
FRAME = pd.DataFrame(
    {
        "age": np.array([30, 70, 50])[GROUPS] + 4 * RNG.normal(size=600),
        "stamp": 1e9 + np.array([0, 0, 40])[GROUPS] + 4 * RNG.normal(size=600),
        "ward": np.array(["East", "West", "East"])[GROUPS],
        "site": np.where(GROUPS == 2, "south", RNG.choice(["north", "west"], 600)),
    }
)
RUN = "simulate --data t.csv --site site --rounds 4 --out run"
pytestmark = [
    pytest.mark.usefixtures("shared_searches"),
    pytest.mark.notes("far out of line", "differ greatly"),
]


@pytest.fixture
def report(cli):
    FRAME.to_csv("t.csv", index=False)

    def make(*commands, of="run"):
        for command in commands:
            cli(command)
        cli(f"report {of}")
        return Path("report.html").read_text("utf-8")

    return make


def first_table(page, heading):
    rows = re.findall("<tr>(.*?)</tr>", page.split(heading)[1].split("</table>")[0])
    cells = [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row) for row in rows]
    header, *lines = ([unescape(re.sub("<.*?>", "", c)) for c in row] for row in cells)
    return pd.DataFrame(lines, columns=header)


@pytest.mark.notes("whole sites")
def test_it_opens_with_the_clusters_in_the_datas_own_units_and_words(report):
    page = report(f"{RUN} --sets 3 --scale standard --categorical ward")
    assert re.findall("<h[123]>(.*?)</h", page) == [
        *("Clustering report: run", "The finding", "Profile: what each cluster stands for"),
        *("A map of the clusters", "Are the clusters just the sites?", "How well they fit"),
        *("Warnings and notes", "What was disclosed"),
    ]
    assert f'datetime="{date.today()}"' in page and "<summary>Traffic and settings" in page
    found, profile = first_table(page, "The finding"), first_table(page, "Profile:").set_index("")
    for group, part in enumerate(["300 (50.0%)", "200 (33.3%)", "100 (16.7%)"]):
        own = FRAME[group == GROUPS]
        [cell] = set(fedkr.load("run").predict(own))
        shown = profile[f"Cluster {cell}n = {part}"]
        assert shown.age.startswith(f"{own.age.mean():.0f} ({own.age.std():.0f})")
        assert shown.stamp.startswith(f"{own.stamp.mean():,.0f} (")
        assert shown[f"ward={own.ward.iloc[0]}"] == f"{len(own)} (100%)"
        assert found.Rows[cell] == part
    words = found.set_index("Rows").loc["200 (33.3%)", "Stands out by"]
    assert "high age" in words and "ward=West: 100%" in words


def test_without_a_profile_the_centres_stand_in(report):
    page = report(f"{RUN} --sets 3 --scale standard --categorical ward --profile off")
    centres = first_table(page, "What each cluster stands for").set_index("")
    [old] = [name for name in centres if "33.3%" in name]
    assert centres[old].age == f"{FRAME.age[GROUPS == 1].mean():.0f}"
    assert centres[old]["ward=West"] == "100%" and "spread was not measured" in page


@pytest.mark.notes("whole sites")
@pytest.mark.parametrize("profile", ["auto", "off"])
def test_the_spread_over_sites_is_what_predict_gives(report, profile):
    page = report(f"{RUN} --sets 3 --exclude ward --profile {profile}")
    expected = pd.crosstab(fedkr.load("run").predict(FRAME), FRAME.site)
    shown = first_table(page, "just the sites?").map(lambda cell: int(cell.split()[0]))
    assert shown[expected.columns].to_numpy().tolist() == expected.to_numpy().tolist()
    assert f"{expected.south.idxmax()} (south)" in page
    assert f"site and cluster is {association(expected):.2f}" in page
    Path("run/site_clusters.csv").write_text("client,cluster,rows\nnorth,0,5\n")
    assert "does not say" in report()


@pytest.mark.notes("the same units")
@pytest.mark.parametrize(
    ("command", "of", "words"),
    [
        (f"{RUN} --sets 2 --exclude ward --profile off", "run", "about "),
        (f"{RUN} --sets 2 --exclude ward", "run", ""),
        (f"{RUN} --sets 2 --exclude ward --missing mean", "run", ""),
        (f"{RUN} --sets 2 --exclude ward --missing mean --secure", "run", ""),
        ("fit t.csv --sets 2 --exclude ward,site", "model.npz", ""),
    ],
)
def test_the_variance_explained_is_the_rows_own(report, command, of, words):
    page, x = report(command, of=of), FRAME[["age", "stamp"]]
    part = 1 + fedkr.load(of).score(x) / x.var(ddof=0).sum() / len(x)
    assert f"That explains {words}{part:.0%} of the variance" in page


@pytest.mark.notes("decides the clusters", "may be poor", "over a tenth")
@pytest.mark.parametrize(
    ("command", "of"),
    [(f"{RUN} --exclude ward", "run"), ("fit t.csv --exclude ward,site", "model.npz")],
)
def test_tried_sets_and_doubts_are_shown(report, command, of):
    FRAME.assign(stamp=100 * FRAME.stamp).iloc[::5].to_csv("t.csv", index=False)
    page = report(f"{command} --sets auto --n-init 1", of=of)
    chosen = "x".join(map(str, fedkr.load(of).sets_))
    assert first_table(page, "--sets auto tried").Sets[0] == f"{chosen} (chosen)"
    assert "--scale standard" in page.split("Warnings and notes")[1].split("<h3>")[0]


@pytest.mark.notes("whole sites", "the same units")
def test_a_masked_run_says_what_it_can_not_know(report):
    page = report(f"{RUN} --sets 3 --exclude ward --secure")
    assert "not known, by design" in page and "summed over all the sites" in page
    assert not Path("run/site_clusters.csv").exists()


@pytest.mark.notes("Expect noise", "under 5 rows")
@pytest.mark.parametrize("sets", ["3", "2x2"])
def test_a_private_run_shows_its_budget_and_noisy_sizes(report, sets):
    pytest.importorskip("opendp")
    private = "--epsilon 200 --bounds 0:100 --noise secure --rounds 8"
    FRAME.assign(stamp=FRAME.stamp - 1e9 + 30).to_csv("t.csv", index=False)
    page = report(f"{RUN} --sets {sets} --exclude ward {private}")
    assert "of 200 spent" in page and "The sizes are noisy" in page
    sizes = dict(json.loads(Path("run/config.json").read_text())["noisy_clusters"])
    true = pd.Series(fedkr.load("run").predict(pd.read_csv("t.csv"))).value_counts()
    assert all(abs(sizes.get(cell, 0) - rows) < 60 for cell, rows in true.items())


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "options",
    ["--sets 1", "--sets 3 --features age", "--sets 2x2 --score inertia", "--sets 9x9 --clients 1"],
)
def test_odd_runs_have_a_report_without_nan(report, options):
    page = report(f"simulate --data t.csv --exclude ward,site --rounds 1 --out run {options}")
    assert not re.search(r"\b(nan|inf)\b", re.sub('base64,[^"]*', "", page))


def test_a_large_cluster_does_not_crowd_out_a_small_group(rng, report):
    rows = np.r_[rng.normal(size=(5000, 2)), rng.normal(size=(10, 2)) + 500]
    fedkr.KhatriRaoKMeans(60, n_init=1, random_state=0).fit(rows).save("m.npz")
    found = first_table(report(of="m.npz"), "The finding")
    assert len(found) == 30 and found["Stands out by"].str.contains("high column_1").any()


def test_the_map_is_the_pca_of_the_centres_weighted_by_their_rows(rng):
    centres, counts = rng.normal(size=(9, 5)), rng.integers(1, 9, 9)
    places, _, shares = principal_plane(centres, counts)
    pca = PCA(2).fit(centres.repeat(counts, axis=0))
    np.testing.assert_allclose(shares, pca.explained_variance_ratio_)
    ratios = pdist(places) / pdist(pca.transform(centres))
    np.testing.assert_allclose(ratios, ratios[0])


@pytest.mark.notes("follow the sites")
def test_it_is_self_contained_and_names_stay_text(report):
    hostile = FRAME.rename(columns={"age": HOSTILE}).replace({"West": '"><i>', "south": "=<i>S"})
    hostile.to_csv("t.csv", index=False)
    runs = f"{RUN} --sets 3x2 --categorical ward", "simulate --sets 3x2 --rounds 2 --out images"
    page = report(*runs, of="run images")
    assert ("<script" in page, "<i>" in page, "&lt;script&gt;alert" in page) == (False, False, True)
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
    assert "'=<i>S" in Path("run/site_clusters.csv").read_text()
    assert "<th>=&lt;i&gt;S</th>" in page


@pytest.mark.parametrize("found", [5, {"clusters": [[99, 1]]}, {"clusters": "x"}, {"rows": "x"}])
def test_a_damaged_model_or_a_wrong_path_is_named(cli, found):
    fedkr.KhatriRaoKMeans(2).fit(FRAME[["age"]]).save("m.npz")
    replace(SavedModel.load("m.npz"), details={"found": found}).save("m.npz")
    assert "Copy it again" in cli("report m.npz", 1).err
    assert "There is no 'absent'" in cli("report absent", 1).err


def test_a_weighted_fit_saves_no_counts_beside_its_weighted_inertia():
    x = FRAME[["age", "stamp"]]
    fedkr.KhatriRaoKMeans(3).fit(x, sample_weight=10 * GROUPS).save("m.npz")
    assert set(SavedModel.load("m.npz").details["found"]) == {"total_inertia", "tried"}


PRIVATE = "--exclude ward,stamp --bounds 0:100"


@pytest.mark.notes("Expect noise", "This simulation draws")
def test_a_stopped_private_run_shows_all_that_it_has_spent(report):
    def stop(row):
        if row["round"] == 6:
            raise KeyboardInterrupt

    options = {"site": "site", "exclude": "ward,stamp", "bounds": "0:100", "epsilon": 2}
    with pytest.raises(KeyboardInterrupt):
        runner.run(Settings.make(data="t.csv", sets=3, rounds=8, out="run", **options), stop)
    spent = pd.read_csv("run/rounds.csv").epsilon_spent.iloc[-1]
    assert spent > 1 and f"ε = {spent:.3g} of 2 spent" in report()


@pytest.mark.slow
@pytest.mark.notes("Expect noise", "This simulation draws", "auto chose")
def test_a_private_comparison_adds_its_runs_up(report, cli):
    both = "--methods exact,kr-auto --budgets 4 --seeds 1 --epsilons 1,8"
    page = report(f"compare --data t.csv --site site {PRIVATE} {both} --out run")
    total = float(re.search(r"together spent ε = ([\d.]+)", page)[1])
    assert 8 < total < 9 * len(list(Path("run/runs").iterdir())) / 2
    assert "Khatri-Rao auto" not in page and "also the true rows" in page
    assert "apart from other runs" in cli("plot run --holdout", 1).err


@pytest.mark.notes("Expect noise", "This simulation draws")
def test_noisy_sizes_are_called_noisy_in_a_simulation_too(report):
    assert "sizes are noisy" in report(f"{RUN} {PRIVATE} --sets 3 --epsilon 50 --score inertia")


def test_a_partial_last_round_is_not_shown_as_the_whole(report):
    page = report(f"{RUN} --sets 3 --exclude ward --fraction 0.34 --score sample --scale standard")
    coverage = pd.read_csv("run/rounds.csv").coverage.iloc[-1]
    assert coverage < 1 and f"covered only {coverage:.0%}" in page
    assert "That explains" not in page and "One site holds" not in page


@pytest.mark.notes(
    "whole sites",
    "fewer rows than min-cluster-size",
    "left out under --min-cluster-size",
    "did not answer",
)
def test_the_variance_is_not_taken_from_only_some_rows(report):
    far = FRAME[:1].assign(age=1000, site="tiny")
    pd.concat([FRAME, far]).to_csv("t.csv", index=False)
    report(f"{RUN} --sets 3 --exclude ward --scale standard")
    assert "variance" not in json.loads(Path("run/config.json").read_text())


@pytest.mark.notes("whole sites", "the same units")
def test_a_resumed_masked_run_keeps_the_variance(report):
    command = f"{RUN} --sets 3 --exclude ward --scale standard --secure"
    report(command, f"{command} --rounds 6 --resume")
    assert json.loads(Path("run/config.json").read_text())["variance"] == pytest.approx(2)


@pytest.mark.slow
def test_a_comparisons_report_is_remade_with_its_question(report):
    asked = "--methods exact --budgets 2 --seeds 1 --target 0.001 --bytes up"
    command = f"compare --data t.csv --site site --exclude ward {asked} --fraction 0.34"
    page = report(f"{command} --out run")
    assert "No method reaches" in page and "to the server" in page
    page = report(f"{command} --score sample --out some", of="some")
    assert "No method is named the best" in page and "scored on only" in page


@pytest.mark.slow
@pytest.mark.notes("may be poor", "left out under --min-cluster-size")
def test_clusters_of_single_rows_are_doubted_and_not_shown_for_a_comparison(report):
    assert "in clusters of under 5" in report(f"{RUN} --exclude ward --sets 20x20")
    both = "--methods exact,kr-many --seeds 1 --codecs compact"
    page = report(f"compare --data t.csv --site site --exclude ward {both} --out c", of="c")
    assert "4x4x4x4x4x4" in page and "in clusters of under" not in page


@pytest.mark.notes("Expect noise")
def test_an_inertia_that_is_mostly_noise_gives_no_variance(report):
    pytest.importorskip("opendp")
    page = report(f"{RUN} {PRIVATE} --sets 3 --epsilon 0.1 --noise secure")
    assert "Noise can move that figure" in page and "The clusters explain" not in page
