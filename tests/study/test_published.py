"""What is published gives no patient away, and hides no more than that takes."""

import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import fedkr
from clients.gate import Gate
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.errors import FedkrWarning, RunStopped, SiteRefusal
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder
from fedkr.study.rounding import round_to_step
from fedkr.study.tables import site_clusters_table
from simulations import simulate
from simulations.deployment.model_transfer import pack_model, unpack_model
from strategies.server import study
from tests.support import RealSites, as_sites, federate

pytestmark = [
    pytest.mark.usefixtures("shared_searches"),
    pytest.mark.notes(
        *("over a tenth", "have missing values", "have no label", "lies mostly at"),
        *("left out under --min-cluster-size", "under 5 rows", "may be poor"),
    ),
]


def patients(rng, *sizes):
    """Groups that lie far apart, dealt to three sites in turn."""
    group = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame(30 * group[:, None] + rng.normal(size=(len(group), 2)), columns=["a", "b"])
    return frame.round(1).assign(site=np.arange(len(group)) % 3), group


def run(frame, **options):
    """The model as `join` gets it."""
    frame.to_csv("t.csv", index=False)
    usual = {"site": "site", "secure": True, "rounds": 3, "out": "run", "overwrite": True}
    simulate("t.csv", **usual | options)
    return unpack_model(pack_model(RunFolder("run"), "float32"), "float32")


def widths(saved, column, truth):
    """How far each small count of `truth` can move, by all that the copy says of its levels.

    `truth` has a line for each of the finest clusters, of which every size's are made.
    """
    equations, sums = [], []
    for size in saved.study.sizes:
        parents = (
            saved.select_size(size.sets)
            .cluster_model()
            .e_step(RowsWithGaps(truth.attrs["centres"]))
            .codes[0]
        )
        lines = [own for own in size.profile if own.level is not None]
        for cluster in {own.cluster for own in lines}:
            inside = np.ones(len(truth), bool) if cluster is None else parents == cluster
            # Gaps and rows that are kept out count as known, and so does every line's total.
            equations.append(np.outer(inside, np.ones(truth.shape[1])).ravel())
            sums.append(truth[inside].sum(axis=None))
            for own in (own for own in lines if (own.cluster, own.column) == (cluster, column)):
                assert (own.n is None) == (own.share is None)
                if own.n is not None:
                    equations.append(np.outer(inside, truth.columns == own.level).ravel())
                    sums.append(own.n)
    counts, system = truth.to_numpy().ravel(), {"A_eq": np.array(equations, float), "b_eq": sums}
    for aim in np.eye(counts.size)[(counts > 0) & (counts < saved.study.min_published)]:
        yield -linprog(-aim, **system).fun - linprog(aim, **system).fun


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("sets", "seed"), [(4, 0), (4, 1), (4, 2), ("2..4", 3), ("2..4", 4)])
def test_no_hidden_count_can_be_solved_for(sets, seed):
    rng = np.random.default_rng(seed)
    frame, group = patients(rng, 60, 45, 30, 24)
    frame["stage"] = rng.choice(["I", "II", "III"], len(frame), p=[0.6, 0.28, 0.12])
    frame["sex"] = rng.choice(["F", "M"], len(frame))
    frame.loc[rng.choice(len(frame), 2), "stage"] = None
    saved = run(frame, sets=sets, describe="stage,sex", min_published=5)
    truth = pd.crosstab(group, frame.stage)
    truth.attrs["centres"] = 30.0 * np.arange(4)[:, None].repeat(2, axis=1)
    assert min(widths(saved, "stage", truth)) >= 1


def test_nor_from_another_columns_total(rng):
    frame, group = patients(rng, 120, 27)
    frame.loc[120:, "site"] = [0] * 20 + [1] * 3 + [2] * 4  # the last 7 are kept out
    frame["sex"] = np.resize(["F", "M"], 147)
    frame["hiv"] = np.where((frame.index < 30) | (frame.index == 120), "yes", "no")
    saved = run(frame, sets=2, describe="sex,hiv", min_cluster_size=5)
    truth = pd.crosstab(group[:140], frame.hiv[:140])
    truth.attrs["centres"] = np.array([[0.0, 0], [30, 30]])
    assert min(widths(saved, "hiv", truth)) >= 1


def test_nor_from_the_purity(rng):
    frame, _ = patients(rng, 60, 90)
    frame["outcome"] = np.where(frame.index.isin([*range(50), 60, 61]), "died", "not_serialised")
    saved = run(frame, sets=2, label="outcome", min_published=5)
    assert [own.n for own in saved.study.result_for().profile if own.level == "died"] == [
        52,
        None,
        None,
    ]
    assert saved.study.result_for().label_scores[0]["purity"] == 0.9  # it is 138 of 150
    assert pd.read_csv("run/rounds.csv").purity.iloc[-1] == 0.9


@pytest.mark.notes("fewer rows than min-cluster-size", "did not answer")
def test_the_threshold_leaves_the_fit_alone_and_holds_in_the_tables(cli, rng):
    frame, _ = patients(rng, 60, 45, 6)
    frame.loc[0, "site"] = 3
    run(frame, sets=3, secure=False, out="run")
    vectors = fedkr.load("run").cluster_centers_
    run(frame, sets=3, secure=False, min_published=7)
    assert np.array_equal(fedkr.load("run").cluster_centers_, vectors)
    for name in ("clusters", "clients", "site_clusters"):
        rows = pd.read_csv(f"run/{name}.csv").rows
        assert rows.isna().sum() >= 2 and not rows.between(1, 6).any(), name
    cli("report run")
    page = Path("report.html").read_text("utf-8")
    assert "60 (54.1%)" in page and "6 (5.4%)" not in page and ">nan" not in page
    assert "3 (under 7)" in page and "lack under 7 rows" in page and "3 (1)" not in page
    clients = pd.read_csv("run/clients.csv")
    assert clients.inertia.isna().equals(clients.rows.isna())
    assert "33.3%" in page  # of all the rows, and not of those that are shown


def test_without_a_profile_the_report_hides_a_small_clusters_centre(cli, rng):
    frame, _ = patients(rng, 60, 45, 3)
    frame.loc[105:, ["a", "site"]] = 643, 0
    run(frame, sets=3, min_published=11, profile="off")
    cli("report run")
    page = Path("report.html").read_text("utf-8")
    table = page.split("What each cluster")[1].split("</table>")[0]
    assert ">643" not in table and ">–</td>" in table


def test_a_spread_does_not_tell_a_hidden_size(rng):
    """With an SD, one cluster would have 20 of the 22 rows."""
    frame, _ = patients(rng, 60, 20, 2)
    frame.loc[80:, "site"] = 0
    size = run(frame, sets=3, min_published=5).study.result_for()
    shown = {own.cluster for own in size.profile if own.sd} - {None}
    assert shown == {size.rows.index(60)} == set(np.flatnonzero(np.any(size.spreads, axis=1)))


@pytest.mark.parametrize("secure", [False, True])
def test_a_sites_own_minimum_raises_it(secure, rng):
    frame, _ = patients(rng, 60, 60)
    configs = {}
    for at, own in frame.groupby("site"):
        own[["a", "b"]].to_csv(f"{at}.csv", index=False)
        configs[f"site-{at}"] = {"data-path": f"{at}.csv", "allow-profile": True}
    configs["site-1"]["min-cluster-size"] = 11
    grid, tables = partial(RealSites, configs=configs), as_sites(*np.ones((3, 4, 2)))
    federate(tables, grid=grid, sets=2, rounds=2, secure=secure, profile="auto", out="run")
    assert SavedModel.load("run").study.min_published == 11


def test_spreads_need_four_times_the_rows_and_quartiles_are_rounded(rng):
    frame, _ = patients(rng, 90, 19)
    frame["stay"] = rng.gamma(2, 20, len(frame))
    size = run(frame, sets=2, describe="stay", min_published=5).study.result_for()
    lines = {own.n: own for own in size.profile if own.column == "stay"}
    assert lines[19].mean == pytest.approx(frame.stay[90:].mean(), abs=frame.stay[90:].std() / 8)
    assert (lines[19].sd, lines[19].q25, lines[19].median, lines[19].q75) == (None,) * 4
    assert not any(size.spreads[lines[19].cluster]) and any(size.spreads[lines[90].cluster])
    assert lines[90].median == round(lines[90].median)
    assert lines[90].median == pytest.approx(frame.stay[:90].median(), abs=2)
    # Or the sums of squares would give the small cluster's by subtraction.
    assert lines[109].sd == round(lines[109].sd, 1) == pytest.approx(frame.stay.std(), abs=1)


def test_the_scaling_does_not_hold_two_values(rng):
    frame, _ = patients(rng, 60, 60)
    frame.loc[[0, 3], "titre"] = 4.5, 91.0
    scaling = run(frame, sets=2, missing="keep", scale="standard").scaling
    shift, scale = scaling.shift[2], scaling.scale[2]
    assert abs(shift - scale - 4.5) > 2 and abs(shift + scale - 91) > 2 and 20 < scale < 90


@pytest.mark.parametrize("missing", ["error", "mean", "keep"])
def test_a_patient_who_is_alone_in_a_cluster_is_not_in_a_sites_copy(missing, rng):
    frame, _ = patients(rng, 150, 21)
    frame.loc[150:, "site"] = [0] * 10 + [1] * 10 + [2]
    saved = run(frame, sets=2, scale="standard", missing=missing, rounds=5)
    counted = [150 if own == 150 else 20 for own in saved.study.result_for().rows]
    held = counted @ saved.scaling.inverse_transform(saved.model.vectors)
    means = [saved.scaling.shift, saved.scaling.fill, np.array(saved.study.columns)[:, 0]]
    means.append(
        np.array([own.mean for own in saved.study.result_for().profile if own.cluster is None])
    )
    for mean in (own for own in means if own is not None):
        assert np.abs(171 * mean - held - frame[["a", "b"]].iloc[-1]).max() > 1
    saved.save("copy.npz")
    assert np.array_equal(fedkr.load("copy.npz").predict(frame), fedkr.load("run").predict(frame))


@pytest.mark.notes("fewer rows than min-cluster-size", "did not answer")
@pytest.mark.parametrize("secure", [False, True])
def test_nor_is_the_only_patient_of_a_site(secure, rng):
    """The profile lacks that row, so exact means would give it away beside any that have it."""
    frame, _ = patients(rng, 90, 61)
    frame.loc[150, "site"] = 3
    profile = run(frame, sets=2, secure=secure).study.result_for().profile
    assert all(line.partial and line.mean == round(line.mean, 2) for line in profile)


def test_one_gap_blanks_nothing_but_itself(rng):
    frame, group = patients(rng, 180, 120)
    frame["died"] = np.where(rng.random(300) < 0.15 + 0.4 * group, "yes", "no")
    frame.loc[7, "died"] = None
    saved = run(frame, sets=2, label="died", min_published=5)
    lines = [own for own in saved.study.result_for().profile if own.level == "yes"]
    wanted = (frame.died.dropna() == "yes").groupby(np.delete(group, 7)).mean()
    assert sorted(own.share for own in lines[1:]) == wanted.tolist()
    assert [own.missing for own in lines].count(None) == 2


def report_of(cli):
    cli("report run")
    return Path("report.html").read_text("utf-8")


@pytest.mark.notes("in all 6 rows", "far out of line", "differ greatly")
@pytest.mark.parametrize("least", [None, 11])
def test_notes_on_a_small_site_stay_on_the_screen(least, cli, rng):
    frame, _ = patients(rng, 90, 90)
    frame["w"] = rng.normal(70, 3, len(frame))
    frame.loc[:5, ["site", "w"]] = 3, 0
    frame.loc[7, "a"] = None
    Path("sites").mkdir()
    for site, rows in frame.groupby("site"):
        rows.drop(columns="site").to_csv(f"sites/h{site}.csv", index=False)
    with pytest.warns(FedkrWarning, match="in all 6 rows"):
        simulate("sites", sets=2, rounds=2, missing="mean", min_published=least, out="run")
    for text in (report_of(cli), Path("run/notes.txt").read_text("utf-8")):
        assert ("in all 6 rows" in text) == ("rows have missing values" in text) == (least is None)
        assert text.count("on single sites") == (least is not None)


@pytest.mark.notes("far out of line", "differ greatly", "are whole sites")
def test_a_colon_in_a_columns_name_costs_no_note(cli, rng):
    names = ["lab: sodium", "lab: albumin", "age", "weight"]
    Path("sites").mkdir()
    for site, units in {"a": 1, "b": 1, "c": [1000, 1000, 1, 1]}.items():
        rows = rng.normal(50, 3, (60, 4)) * units
        pd.DataFrame(rows, columns=names).to_csv(f"sites/{site}.csv", index=False)
    simulate("sites", sets=2, rounds=2, scale="standard", min_published=5, out="run")
    notes = Path("run/notes.txt").read_text("utf-8")
    for name in names[:2]:
        assert f"Column {name!r} is far out of line at site c. Check that" in notes


@pytest.mark.notes("left out under", "lies mostly at")
def test_the_other_sizes_round_what_the_chosen_one_rounds(cli, rng):
    group = np.repeat([0, 1, 2], 60)
    frame = pd.DataFrame({"x": 50 * group + rng.normal(size=180), "age": rng.normal(60, 9, 180)})
    frame["site"] = np.where(group < 2, np.arange(180) % 3, 0)
    frame.loc[179, "site"] = 1  # alone in its cluster there, and so withheld
    run(frame, sets="1..3", describe="age", min_published=5)
    for path in ("run/profile.csv", "run/sizes/1/profile.csv", "run/sizes/2/profile.csv"):
        means = pd.read_csv(path).query("column == 'age'")["mean"]
        assert means.notna().all() and (means == means.round(2)).all(), path


@pytest.mark.notes("in place of", "left out of the fit", "no clusters", "same units")
def test_notes_count_neither_a_few_values_nor_a_few_outliers(cli, rng):
    frame, _ = patients(rng, 60, 60)
    frame.loc[[0, 3, 6], "titre"] = 4.5, 9.0, 6.0
    frame.loc[1, "a"] = 1e5
    run(frame, sets="2..3", missing="mean", min_published=11)
    page = report_of(cli)
    assert "in place of nearly all the values" in page and "left out of the fit: under 11" in page


def test_the_bic_does_not_tell_a_hidden_size(rng):
    frame, _ = patients(rng, 60, 45, 3)
    frame.loc[105:, "site"] = 0
    size = run(frame, sets=3, min_published=11).study.result_for()
    assert None in size.rows and size.bic is None and pd.read_csv("run/sets.csv").bic.isna().all()
    assert run(frame, sets=3, min_published=3).study.result_for().bic


@pytest.mark.notes("same units")
def test_nor_does_the_table_of_protocentroids_show_a_small_groups_mean(cli, rng):
    frame, _ = patients(rng, 80, 80)
    frame["c"] = 0.0
    frame.loc[[0, 3, 6], "c"] = 643.0
    run(frame, sets="2x2", min_published=11)
    table = report_of(cli).split("The protocentroids that make")[1].split("</details>")[0]
    assert "643" not in table and "25.0%" not in table and ">–</td>" in table


def test_without_a_table_of_the_label_its_scores_are_rounded(cli, rng):
    frame, group = patients(rng, 60, 90)
    frame["outcome"] = np.where((group == 0) | (frame.index == 70), "died", "not_serialised")
    run(frame, sets=2, label="outcome", min_published=11, profile="off")
    assert pd.read_csv("run/rounds.csv").purity.iloc[-1] == 1  # it is 149 of 150
    assert "about 1" in report_of(cli)


@pytest.mark.notes("Expect noise", "This simulation draws")
def test_a_small_noisy_size_is_blank(cli, rng):
    frame, _ = patients(rng, 600, 600, 8)
    options = {"epsilon": 200, "bounds": "-5:65", "profile": "off", "min_published": 11}
    run(frame, sets=3, **options)
    sizes = dict(json.loads(Path("run/config.json").read_text())["noisy_clusters"])
    assert 0 < min(sizes.values()) < 11 and "(0.7%)" not in report_of(cli)


@pytest.mark.notes("Expect noise", "Left out", "lost in the noise")
def test_the_report_of_a_private_model_file_has_no_exact_count(cli, rng):
    pytest.importorskip("opendp")
    run(patients(rng, 600, 600)[0], sets=2, epsilon=20, bounds="-5:35", noise="secure")
    cli("report run/model.npz")
    assert re.search(r"About 1,\d+ rows", Path("report.html").read_text("utf-8"))


def test_an_error_for_the_server_does_not_quote_a_level_that_looks_like_a_gap():
    Path("t.csv").write_text("a,region\n" + "1,EU\n2,AS\n" * 9 + "3,NA\n")
    with pytest.raises(fedkr.FedkrError, match="holds 'NA'") as caught:
        simulate("t.csv", categorical="region", sets=2)
    assert "'NA'" not in caught.value.shared


@pytest.mark.notes("Expect noise", "This simulation draws", "Left out")
def test_a_report_is_made_where_the_noise_leaves_no_cluster_a_row(cli, rng):
    saved = run(patients(rng, 600, 600)[0], sets=2, epsilon=20, bounds="-5:35")
    saved.study.result_for().rows = [0, 0]
    saved.with_study(saved.study).save("copy.npz")
    cli("report copy.npz")
    assert "at most 2 clusters" in Path("report.html").read_text("utf-8")


@pytest.mark.notes("Expect noise", "This simulation draws", "Left out")
def test_a_label_that_the_sites_withhold_is_not_in_a_noisy_profile(rng):
    frame, group = patients(rng, 600, 600)
    frame = frame.assign(stay=group, ill=np.where(group, "yes", "no"))
    Path("b.csv").write_text(
        "column,low,high,levels\na,-5,35,\nb,-5,35,\nstay,0,1,\nill,,,no|yes\n"
    )
    options = {"sets": 2, "epsilon": 20, "bounds": "b.csv", "label": "ill", "describe": "stay"}
    for score, wanted in (("all", True), ("inertia", False)):
        profile = run(frame, score=score, **options).study.result_for().profile
        assert any(line.column == "ill" for line in profile) == wanted


@pytest.mark.notes("follow the sites", "differ greatly", "far out of line")
def test_a_small_site_that_is_a_cluster_of_blank_size_is_not_named(rng):
    frame, _ = patients(rng, 90, 90, 7, 3)
    frame.loc[180:, "site"] = [3] * 7 + [0] * 3
    size = run(frame, sets=4, secure=False, min_published=5).study.result_for()
    assert size.rows.count(None) == 2 and not size.whole_sites


@pytest.mark.notes("decides the clusters")
def test_no_cluster_is_called_average_where_the_average_is_blank(cli, rng):
    frame = patients(rng, 90, 90, 3)[0].round()
    frame["b"] = rng.normal(size=183)
    frame.loc[180:, ["a", "site"]] = [[97, 0], [98, 0], [98, 0]]
    run(frame, sets=3, min_published=5)
    table = report_of(cli).split("Stands out by")[1].split("</table>")[0]
    assert "near the average" not in table and table.count("–</td></tr>") == 3


@pytest.mark.notes("fewer rows than", "did not answer", "follow the sites", "whole sites")
def test_the_table_of_sites_hides_the_clusters_that_the_study_does(rng):
    """Three tiny sites, which the study lacks, make another cluster the second smallest."""
    frame, _ = patients(rng, 109, 116, 6)
    frame.loc[213:224, "site"] = np.repeat([3, 4, 5], 4)
    frame.loc[225:, "site"] = 0
    sizes = (
        run(frame, sets=3, secure=False, min_cluster_size=5, min_published=11)
        .study.result_for()
        .rows
    )
    by_site = pd.read_csv("run/site_clusters.csv")
    assert sizes.count(None) == 2
    assert all(sizes[cell] is not None for cell in by_site.dropna().cluster)


@pytest.mark.notes("share no level", "differ greatly")
def test_a_note_does_not_tie_a_rare_level_to_its_site(rng):
    frame, _ = patients(rng, 150, 150)
    frame["dx"] = np.where(frame.site == 0, None, rng.choice(["cold", "flu"], 300))
    frame.loc[[0, 3], "dx"] = "rare"
    Path("sites").mkdir()
    for site, rows in frame.groupby("site"):
        rows.drop(columns="site").to_csv(f"sites/{site}.csv", index=False)
    with pytest.warns(FedkrWarning, match="share no level"):
        simulate("sites", categorical="dx", missing="keep", sets=2, min_published=11, out="run")
    assert "rare" not in Path("run/notes.txt").read_text("utf-8")


@pytest.mark.notes("level")
def test_the_shares_of_the_named_levels_do_not_leave_over_a_rare_one(cli, rng):
    frame, _ = patients(rng, 48, 48)
    frame["sex"] = np.where(frame.index == 70, "x", np.resize(["f", "m"], 96))
    run(frame, sets=2, categorical="sex", min_cluster_size=5, min_published=11, profile="off")
    table = report_of(cli).split("What each cluster")[1].split("</table>")[0]
    assert table.split("sex=f")[1].count(">–<") >= 2


@pytest.mark.usefixtures("narrow_trials")
def test_another_size_does_not_fill_in_a_blank_count_of_values(rng):
    frame, group = patients(rng, 99, 99, 99)
    frame.loc[group == 2, ["a", "b"]] -= 5  # so that size 2 joins the last two groups
    frame["lab"] = np.where(group == 2, np.nan, rng.normal(size=297))
    frame.loc[[198, 201, 204], "lab"] = 9.0, 9.5, 8.0
    study = run(frame, sets="2..3", describe="lab", min_published=11).study
    for size in study.sizes:
        [whole] = [own for own in size.profile if (own.cluster, own.column) == (None, "lab")]
        assert whole.n is None and whole.missing is None, size.sets


@pytest.mark.usefixtures("narrow_trials")
def test_a_copy_keeps_the_products_of_a_range_whose_chosen_size_is_plain(rng):
    frame, _ = patients(rng, 60, 60, 6)
    options = {"aggregator": "product", "scale": "standard", "min_published": 11, "secure": False}
    saved, whole = run(frame, sets="3,3x2", **options), SavedModel.load("run")
    assert saved.model.sizes == (3,) and None in saved.study.result_for().rows
    found, wanted = (
        own.scaling.inverse_transform(own.select_size("3x2").model.centroids())
        for own in (saved, whole)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("code", [1234567, 20200101, 987654321])
def test_two_long_codes_are_a_count_too(code, secure, rng):
    frame, _ = patients(rng, 120, 120, 120)
    frame["day"] = code + frame.index.isin([*range(50), 130, 131, 132, *range(240, 300)])
    size = run(frame, sets=3, describe="day", min_published=11, secure=secure).study.result_for()
    assert [own.mean for own in size.profile if own.column == "day"].count(None) == 2


def test_fit_keeps_the_threshold_without_a_profile(cli, rng):
    patients(rng, 150, 120, 3)[0].to_csv("t.csv", index=False)
    cli("fit t.csv --exclude site --sets 3 --profile off --min-published 11")
    cli("report model.npz")
    page = Path("report.html").read_text("utf-8")
    assert "150 (54.9%)" in page and "3 (1.1%)" not in page
    # Nor is there a mean of all the rows, which could only be made of guesses at the sizes.
    table = page.split("What each cluster")[1].split("</table>")[0]
    assert re.findall("<td[^>]*>([^<]*)</td>", table).count("–") == 6


def test_fit_prints_rounded_scores_beside_a_blank(cli, rng):
    frame, _ = patients(rng, 150, 120)
    frame["ill"] = ["no"] * 147 + ["yes"] * 123
    frame.to_csv("t.csv", index=False)
    command = "fit t.csv --exclude site --label ill --sets 2"
    assert "purity 0.989" in cli(command).out  # 267 of 270
    assert "purity about 1" in cli(f"{command} --min-published 11").out


@pytest.mark.notes("left out", "decides the clusters", "far out of line", "no clusters")
@pytest.mark.usefixtures("narrow_trials")
@pytest.mark.parametrize("case", ["k-means", "mixture", "resumed"])
def test_an_outlier_is_not_the_difference_of_the_profile_and_a_centre(case, rng):
    frame, _ = patients(rng, 150, 120)
    frame.loc[0, ["a", "b"]] = 1.2345, 11200
    options = {
        "sets": 2,
        "min_published": 11,
        "strategy": "mixture" if case == "mixture" else "exact",
    }
    saved = run(frame, **options)
    if case == "resumed":  # with no round left to run
        saved = run(frame, resume=True, overwrite=False, **options)
    size = saved.study.result_for()
    cluster = size.rows.index(150) if 150 in size.rows else size.rows.index(149)
    mean = next(own.mean for own in size.profile if (own.cluster, own.column) == (cluster, "a"))
    centre, rows = (
        saved.scaling.inverse_transform(saved.model.vectors)[cluster, 0],
        size.rows[cluster],
    )
    assert all(own.partial for own in size.profile)
    assert abs(rows * mean - (rows - 1) * centre - 1.2345) > 0.01


@pytest.mark.notes("wholly blank", "no row", "no value")
@pytest.mark.usefixtures("narrow_trials")
def test_a_blank_centre_holds_nothing_of_the_one_value_in_its_cluster(rng):
    frame, group = patients(rng, 90, 90, 90)
    frame["lab"] = np.where(group == 2, np.nan, group + rng.normal(size=270))

    def lab_centres(value):
        frame.loc[200, "lab"] = value
        saved = run(frame, sets=3, missing="keep", min_cluster_size=5)
        assert saved.unsupported_by_protocentroid.sum() == 1
        return np.sort(saved.scaling.inverse_transform(saved.model.vectors)[:, 2])

    np.testing.assert_allclose(lab_centres(2.5), lab_centres(-1.5), atol=1e-5)


def test_the_questions_to_a_site_hold_no_hidden_mean_of_a_described_column(rng, monkeypatch):
    frame, group = patients(rng, 90, 90, 6)
    frame.loc[180:, "site"] = 0
    frame["ill"] = frame.index.isin([*range(30), 90, 91, *range(181, 186)]) * 1
    frame["count"] = rng.normal(500 - 200 * group, 20)
    sent = {}

    def spying_sending(strategy, arrays):
        for name in arrays.keys() & {"ends"}:
            sent.setdefault(name, arrays[name][arrays["places"][:, 1] == 3])
        if "means" in arrays and "rows" not in arrays:
            sent["means"] = arrays["means"]
        return sending(strategy, arrays)

    sending = study._outgoing_for_query
    monkeypatch.setattr(study, "_outgoing_for_query", spying_sending)
    saved = run(frame, sets=3, describe="ill,count", min_cluster_size=5, min_published=11)
    lines = [own for own in saved.study.result_for().profile if own.column == "ill"]
    assert [own.mean for own in lines].count(None) >= 2  # 5 of 6, and 2 of 90
    assert not sent["means"][:, 3].any() and len(set(sent["means"][:, 4])) == 1
    assert np.unique(sent["ends"][:, :2], axis=0).tolist() == [[-1, 1]]


def test_a_resume_with_a_higher_threshold_leaves_no_small_count_behind(rng):
    frame, _ = patients(rng, 60, 45, 9)
    run(frame, sets=3, secure=False)
    assert pd.read_csv("run/site_clusters.csv").rows.min() == 3
    run(frame, sets=3, secure=False, overwrite=False, resume=True)
    assert Path("run/site_clusters.csv").exists()
    run(frame, sets=3, secure=False, overwrite=False, resume=True, min_published=11)
    assert not Path("run/site_clusters.csv").exists()
    assert not pd.read_csv("run/clusters.csv").rows.between(1, 10).any()


@pytest.mark.notes("fewer rows than min-cluster-size", "did not answer")
def test_nor_in_the_notes_and_the_report(cli, rng):
    frame, _ = patients(rng, 60, 45)
    frame.loc[0, "site"] = 3
    run(frame, sets=2, secure=False)
    clients = report_of(cli).split("Each client")[1].split("</table>")[0]
    assert clients.count(">–<") == 6  # the site of one row, and another
    assert "3 (1)" in Path("run/notes.txt").read_text("utf-8")
    run(frame, sets=2, secure=False, overwrite=False, resume=True, min_published=11)
    page = report_of(cli)
    assert "3 (1)" not in page and "3 (under 11)" in page and "Earlier notes are left out" in page


def test_a_stray_code_in_one_cluster_does_not_uncover_a_count_in_another(rng):
    frame, _ = patients(rng, 90, 90, 90)
    frame["ill"] = frame.index.isin([100, *range(180, 220)]) * 1
    frame.loc[5, "ill"] = 9
    profile = run(frame, sets=3, describe="ill", min_published=11).study.result_for().profile
    means = [own.mean for own in profile if own.column == "ill"]
    assert means[0] is None and sorted(filter(None, means)) == pytest.approx(
        [9 / 90, 40 / 90], abs=0.02
    )


def test_a_spread_on_the_map_is_rounded(rng):
    spreads = np.ravel(run(patients(rng, 90, 90)[0], sets=2).study.result_for().spreads)
    assert spreads.all() and [float(f"{own:.2e}") for own in spreads] == spreads.tolist()


@pytest.mark.notes("goes on without", "figures lack", "nodes are there")
def test_a_sites_own_minimum_holds_after_it_has_left(rng):
    frame, _ = patients(rng, 80, 80)
    configs = {}
    for at in range(4):
        frame[at::4][["a", "b"]].to_csv(f"{at}.csv", index=False)
        configs[f"site-{at}"] = {"data-path": f"{at}.csv"}
    configs["site-3"]["min-cluster-size"] = 11
    grid, tables = partial(RealSites, configs=configs), as_sites(*np.ones((4, 4, 2)))
    options = {"sets": 2, "secure": True, "allow_missing": True, "out": "run"}
    federate(tables, grid=grid, rounds=2, **options)
    federate(tables[:3], grid=grid, rounds=3, resume=True, **options)
    config = RunFolder("run").read_config()
    assert (config["clients"], config["least_published"]) == (3, 11)


@pytest.mark.notes("in all 60 rows", "fewer rows than", "did not answer", "differ greatly")
def test_a_note_on_one_site_does_not_fill_in_a_tiny_ones_blank(cli, rng):
    frame, _ = patients(rng, 93, 90)
    frame["w"] = np.where(frame.site == 1, 0, rng.normal(70, 3, len(frame)))
    frame.loc[:2, "site"] = 3
    run(frame, sets=2, secure=False, scale="standard", min_cluster_size=5)
    notes = Path("run/notes.txt").read_text("utf-8")
    assert "constant at site" not in notes and "on single sites" in notes


@pytest.mark.notes("constant at site", "decides the clusters", "differ greatly", "far out of line")
def test_a_note_on_a_column_keeps_its_advice_but_not_its_figures(rng):
    frame, _ = patients(rng, 1200, 1200)
    frame["ill"] = np.where(frame.site == 0, 0, rng.random(2400) < 0.3)
    run(frame, sets=2, secure=False, missing="mean", min_published=11)
    notes = Path("run/notes.txt").read_text("utf-8")
    assert "Column 'ill' is constant at site 0. If that stands for a gap" in notes
    assert "±" not in notes


def test_the_table_of_protocentroids_has_no_share_of_a_level(cli, rng):
    frame, _ = patients(rng, 80, 80)
    frame["ill"] = np.where(frame.index % 16 == 0, "yes", "no")
    frame[["a", "b"]] = frame[["a", "b"]] / 30
    run(frame, sets="2x2", categorical="ill", min_published=11)
    table = report_of(cli).split("The protocentroids that make")[1].split("</details>")[0]
    assert "ill=" in table and not re.search(r"ill=\w+</b> . ", table)


def test_the_finding_does_not_describe_a_cluster_of_hidden_size(cli, rng):
    frame, _ = patients(rng, 60, 45, 3)
    frame.loc[105:, "site"] = 0
    run(frame, sets=3, min_published=11, profile="off")
    table = report_of(cli).split("Stands out by")[1].split("</table>")[0]
    assert table.count("<td>–</td><td>–</td>") == 2 and "low" in table


def test_beside_a_blank_mean_the_others_are_rounded(rng):
    frame, _ = patients(rng, 97, 91, 89)
    frame["ill"] = frame.index.isin([*range(40), 100, 101, *range(200, 230)]) * 1
    profile = run(frame, sets=3, describe="ill", min_published=11).study.result_for().profile
    means = [own.mean for own in profile if own.column == "ill"]
    assert None in means and all(own == round(own, 3) for own in filter(None, means))


def test_a_report_of_nothing_but_blanks_is_made(cli, rng):
    run(patients(rng, 60, 60)[0], sets=2, secure=False, min_published=1000)
    assert "just the sites?" in report_of(cli)


def test_nearly_all_of_a_small_cluster_does_not_fill_in_a_blank():
    counts = [("a", 0, 13), ("b", 0, 1), ("a", 1, 300), ("b", 1, 300), ("c", 1, 300)]
    lines = site_clusters_table(counts, 11)
    assert [own["most_of_cluster"] for own in lines if own["cluster"] == 0] == [0, 0]


def test_a_copy_is_rounded_where_the_columns_have_no_names(rng):
    frame, _ = patients(rng, 150, 21)
    frame.loc[150:, "site"] = [0] * 10 + [1] * 10 + [2]
    sites = [rows[["a", "b"]].to_numpy() for _, rows in frame.groupby("site")]
    simulate(sites, sets=2, rounds=5, secure=True, scale="standard", min_published=11, out="run")
    saved = unpack_model(pack_model(RunFolder("run"), "float32"), "float32")
    counted = [150 if own == 150 else 20 for own in saved.study.result_for().rows]
    rest = 171 * saved.scaling.shift - counted @ saved.scaling.inverse_transform(
        saved.model.vectors
    )
    assert np.abs(rest - frame[["a", "b"]].iloc[-1]).max() > 1


def test_rounding_goes_to_a_plain_step():
    found = [round_to_step(54.459, step) for step in (0, 0.013, 0.3, 0.99, 1, 70)]
    assert found == [54.459, 54.46, 54.4, 54.5, 54, 50]


def federate_with_two_gaps(rng, online, strict=None, **options):
    """Four real sites, of which the first has two gaps. `online` picks among their nodes."""
    configs = {}
    for site in range(4):
        rows = rng.normal(size=(80, 2)) + np.repeat([[0, 0], [9, 9]], 40, axis=0)
        if site == 0:
            rows[[3, 7], 0] = np.nan
        pd.DataFrame(rows, columns=["a", "b"]).to_csv(f"{site}.csv", index=False)
        configs[f"site-{site}"] = {"data-path": f"{site}.csv"}
    configs["site-3"] |= strict or {}

    class Arriving(RealSites):
        def get_node_ids(self):
            return online(list(super().get_node_ids()))

    grid, tables = partial(Arriving, configs=configs), as_sites(*np.ones((4, 4, 2)))
    with pytest.warns(FedkrWarning, match="2 of 80 rows"):
        federate(tables, grid=grid, sets=2, rounds=4, out="run", **options)
    return Path("run/notes.txt").read_text("utf-8")


@pytest.mark.notes("nodes are there", "new node", "2 of 80 rows")
def test_a_late_sites_error_stays_on_the_screen(cli, rng):
    def online(nodes):
        return nodes if Path("run/rounds.csv").exists() else nodes[1:]

    notes = federate_with_two_gaps(rng, online, min_published=11, quorum=0.5, connect_timeout=1)
    assert "new node" in notes and "2 of 80" not in notes


@pytest.mark.parametrize("secure", [False, True])
def test_the_error_that_stops_a_run_stays_out_of_its_notes(cli, rng, monkeypatch, secure):
    answer = Gate.reply

    def fail_in_round_two(gate, message):
        if message.metadata.group_id == "2":
            raise SiteRefusal("has 2 rows of one kind.")
        return answer(gate, message)

    monkeypatch.setattr(Gate, "reply", fail_in_round_two)
    tables = as_sites(*rng.normal(size=(3, 60, 2)))
    with pytest.raises(RunStopped, match="has 2 rows"):
        federate(tables, sets=2, rounds=4, out="run", min_published=11, secure=secure)
    notes = Path("run/notes.txt").read_text("utf-8")
    assert "Stopped: Round 2" in notes and "2 rows" not in notes


@pytest.mark.notes("2 of 80 rows")
def test_a_strict_site_that_is_greeted_last_keeps_the_readers_notes_out(cli, rng):
    counts = iter([3, 3])
    notes = federate_with_two_gaps(
        rng,
        lambda nodes: nodes[: next(counts, 4)],
        strict={"min-cluster-size": 11},
        missing="mean",
        clients=None,
    )
    assert "on single sites" in notes and "2 of 80" not in notes


def test_quartiles_beside_a_blank_size_tell_no_remainder_of_it(cli, rng):
    frame, group = patients(rng, 3, 32, 60, 70)
    frame["score"] = 1
    frame.loc[group == 1, "score"] = np.repeat([0, 10, 20, 30], 8)
    frame.drop(columns="site").to_csv("t.csv", index=False)
    cli("simulate --data t.csv --clients 1 --sets 4 --describe score --min-published 5 --out run")
    scores = pd.read_csv("run/profile.csv").query(
        "column == 'score' and n != n and q75 > 1 and cluster != 'all'"
    )
    assert scores[["q25", "median", "q75"]].to_numpy().tolist() == [[0, 10, 20]]


def test_without_a_profile_another_size_shows_no_level(cli, rng):
    frame, group = patients(rng, 40, 50, 45, 48)
    frame["dx"] = np.where(np.arange(len(group)) % 2, "yes", "no")
    frame.drop(columns="site").to_csv("t.csv", index=False)
    cli("fit t.csv --categorical dx --sets 3..4 --profile off --min-published 5 --out m.npz")
    shares = {}
    for sets in (3, 4):
        cli(f"report m.npz --sets {sets} --out r.html")
        row = Path("r.html").read_text("utf-8").partition(">dx=yes<")[2].partition("</tr>")[0]
        shares[sets] = re.findall(r">\d+%<", row)
    assert len(shares[4]) == 5 and not shares[3]


@pytest.mark.notes("cluster", "covers only some")
@pytest.mark.parametrize("seed", range(4))
def test_the_tables_of_sites_break_a_tie_alike(cli, rng, seed):
    sites = [rng.normal(size=(rows, 2)) for rows in (40, 40, 40, 40, 3)]
    simulate(sites, sets=2, rounds=2, min_published=5, dropout=0.3, seed=seed, out="run")
    clients, by_site = pd.read_csv("run/clients.csv"), pd.read_csv("run/site_clusters.csv")
    blank = clients.client[clients.rows.isna()]
    assert len(blank) == 2 and by_site.rows[by_site.client.isin(blank)].isna().all()


@pytest.mark.notes("lies far from", "mean in place of", "cluster")
def test_notes_have_no_mean_and_no_count_that_the_profile_hides(cli, rng):
    frame, group = patients(rng, 150, 150)
    frame = frame.drop(columns="site")
    for name, ones in (("first", 12), ("second", 298)):
        frame.assign(flag=1 * (rng.permutation(300) < ones)).to_csv(f"{name}.csv", index=False)
    cli("simulate --data first.csv --clients 1 --sets 2 --out first")
    cli("simulate --data second.csv --clients 1 --init first --min-published 5 --out second")
    assert (
        "'flag' lies far from what the model of --init saw." in Path("second/notes.txt").read_text()
    )
    frame.loc[1:149, "b"] = np.nan
    frame.to_csv("gaps.csv", index=False)
    options = "--sets 2 --missing mean --min-cluster-size 1 --min-published 2"
    cli(f"simulate --data gaps.csv --clients 1 {options} --out gaps")
    assert "in place of about 50% of the values" in Path("gaps/notes.txt").read_text()


@pytest.mark.notes("fewer rows than min-cluster-size", "lack", "only scored")
def test_the_scores_do_not_tell_the_label_of_a_row_that_the_profile_lacks(cli, rng):
    frame, _ = patients(rng, 150, 151)
    frame["hiv"] = rng.choice(["neg", "pos"], len(frame))
    frame.loc[300, "site"] = 3
    purities = set()
    for label in ("neg", "pos"):
        frame.loc[300, "hiv"] = label
        frame.to_csv("t.csv", index=False)
        options = "--sets 2 --min-cluster-size 5 --min-published 11 --overwrite"
        cli(f"simulate --data t.csv --site site --label hiv {options} --out run")
        purities.add(pd.read_csv("run/rounds.csv").purity.iloc[-1])
    assert len(purities) == 1


def test_the_maps_tilt_does_not_tell_a_blank_size(cli, rng):
    centres = np.array([[0, 0], [30, 5], [8, 40], [35, 30]])
    planes = []
    for small in (2, 4):
        x = np.repeat(centres, [small, 44 - small, 70, 60], axis=0)
        pd.DataFrame(x, columns=["a", "b"]).to_csv("t.csv", index=False)
        cli("fit t.csv --sets 4 --scale none --min-published 5 --out m.npz")
        planes.append(SavedModel.load("m.npz").study.result_for().plane)
    assert planes[0] and planes[0] == planes[1]


@pytest.mark.notes("lack")
@pytest.mark.parametrize("in_a_third_cluster", [0, 1])  # which blanks the count of gaps
def test_the_scores_are_rounded_by_the_rows_that_have_a_label(cli, rng, in_a_third_cluster):
    frame, _ = patients(rng, 600, 600, 600)
    frame.loc[1200 : 1199 + in_a_third_cluster, "dx"] = "a"
    labelled = np.r_[:30, 600:630]
    frame.loc[labelled, "dx"] = np.repeat(["a", "b", "a", "b"], [27, 3, 12, 18])
    frame.drop(columns="site").to_csv("t.csv", index=False)
    cli("simulate --data t.csv --clients 1 --label dx --sets 3 --min-published 5 --out run")
    [scores] = SavedModel.load("run").study.result_for().label_scores
    assert scores["purity"] == pd.read_csv("run/rounds.csv").purity.iloc[-1] == 0.8  # and not 0.75


@pytest.mark.notes("decides the clusters")
@pytest.mark.parametrize(("clusters", "shows_all"), [(4, True), (40, False)])
def test_a_level_of_all_rows_is_blank_where_some_clusters_are_not_shown(cli, clusters, shows_all):
    frame = pd.DataFrame(
        {"x": np.repeat(np.arange(clusters), 20), "dx": ["no", "yes"] * 10 * clusters}
    )
    frame.assign(x=50 * frame.x).to_csv("t.csv", index=False)
    options = "--categorical dx --scale none --profile off --min-published 5"
    cli(f"fit t.csv --sets {clusters} {options} --out m.npz")
    cli("report m.npz --out r.html")
    row = Path("r.html").read_text("utf-8").partition(">dx=yes<")[2]
    first_figure = re.search(r">(\d+%|–)<", row)[1]
    assert first_figure == ("50%" if shows_all else "–")


@pytest.mark.notes("decides the clusters", "profile")
def test_beside_a_chosen_size_without_a_profile_another_shows_no_level(cli):
    frame = pd.DataFrame({"x": 50 * np.repeat(np.arange(51), 20), "dx": ["no", "yes"] * 510})
    frame.to_csv("t.csv", index=False)
    cli("fit t.csv --sets 50..51 --categorical dx --scale none --min-published 5 --out m.npz")
    study = SavedModel.load("m.npz").study
    counts = [record.n for record in study.result_for((50,)).profile if record.level == "yes"]
    assert study.chosen == "51" and counts == [None] * 51
