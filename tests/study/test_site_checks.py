"""Whether the clusters are just the sites, and what a site is told of itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats.contingency import association

import fedkr
from fedkr.storage.model_file import SavedModel

RNG = np.random.default_rng(0)
RUN = "simulate --data t.csv --site site --scale standard --tol 1e-4 --out run"


def two_groups(rows):
    rng = np.random.default_rng(0)
    group = np.arange(sum(rows.values())) % 2
    frame = pd.DataFrame(8 * group[:, None] + rng.normal(size=(len(group), 3)), columns=list("abc"))
    site = np.repeat(list(rows), list(rows.values()))
    return frame.assign(chol=rng.normal(240, 40, len(group)), site=site, group=group)


def page_of(cli, frame, options):
    frame.to_csv("t.csv", index=False)
    said = cli(f"{RUN} --label group {options}").err
    cli("report run")
    return said, Path("report.html").read_text("utf-8")


@pytest.mark.notes("the same units", "follow the sites", "differ greatly")
def test_masks_give_the_association_and_each_sets_scores(cli):
    frame = two_groups({"n": 80, "s": 60, "w": 60})
    frame.loc[frame.site == "w", "chol"] += 900
    said, page = page_of(cli, frame, "--sets 2x2 --secure")
    size, model = SavedModel.load("run").study.result_for(), fedkr.load("run")
    groups = [model.predict(frame), *model.predict_sets(frame).T]
    wanted = [association(pd.crosstab(frame.site, own)) for own in groups]
    assert size.site_association == pytest.approx(wanted, abs=1e-6)
    assert sorted(round(own["ari"]) for own in size.label_scores[1:]) == [0, 1]
    assert "alone: ARI 1.000" in page and "differ greatly between the sites" in page


@pytest.mark.notes("the same units", "differ greatly", "stands for a gap")
@pytest.mark.parametrize(
    ("factor", "words"), [(1 / 38.7, "same units"), (0, "is 0 in all 40 rows")]
)
def test_under_masks_a_site_warns_its_own_user_and_no_other(cli, factor, words):
    frame = two_groups({"north": 40, "south": 40, "wessex": 40})
    frame.loc[frame.site == "wessex", "chol"] *= factor
    said, page = page_of(cli, frame, "--sets 2 --secure")
    assert [line.split(":")[1] for line in said.splitlines() if words in line] == [" wessex"]
    assert "wessex:" not in page and "&#x27;chol&#x27; (" in page


def test_a_report_names_the_checks_that_did_not_run(cli):
    page = page_of(cli, two_groups({"n": 40, "s": 40, "w": 40}), "--sets 2 --secure --profile off")[
        1
    ]
    assert "None was raised" not in page and "Whether the clusters are just the sites." in page


def test_a_large_site_is_no_site_effect(cli):
    said, page = page_of(cli, two_groups({"big": 380, "small": 20}), "--sets 2")
    assert "note" not in said and "One site holds" not in page


@pytest.mark.notes("may be poor")
@pytest.mark.parametrize(("rows", "is_named"), [(39, False), (120, True)])
def test_small_cells_of_the_sites_table_are_suppressed(cli, rows, is_named):
    """To say that 90% of 40 rows are in one cluster would put the blank under 5, and not 10."""
    frame = two_groups({"n": 100, "s": 100, "odd": 2 * rows})
    frame = frame[(frame.site != "odd") | (frame.group == 1) | (frame.index == 200)]
    page = page_of(cli, frame, "--sets 2 --min-cluster-size 10")[1]
    table = page.split("just the sites?")[1].split("</table>")[0]
    assert ("wholly in one cluster: odd" in table) == is_named
    assert table.count("–") == 4
    assert ">1 (" not in table and f">{rows} (" not in table


@pytest.mark.notes("have missing values", "wholly blank")
def test_ecoli_is_lab_by_medium(cli, outside_data):
    cli(f"simulate --data {outside_data}/ecoli.npz --sets 5x2 --missing keep --clients 5 --out run")
    size = SavedModel.load("run").study.result_for()
    assert size.site_association[1] == pytest.approx(1) and size.label_scores[2]["ari"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("command", [f"{RUN} --secure", "fit t.csv --site site --out run"])
@pytest.mark.usefixtures("narrow_trials")
def test_with_site_effects_all_sizes_have_offsets_or_none(cli, command):
    frame = two_groups({"n": 60, "s": 60, "w": 60}).drop(columns=["chol", "group"])
    frame.loc[frame.site == "w", "a"] += 6
    frame.to_csv("t.csv", index=False)
    said, saved = cli(f"{command} --sets 2..5 --site-effects").err, SavedModel.load("run")
    assert all(saved.select_size(own).details.get("site_effects") for own in saved.size_range)
    assert saved.study.chosen == "2" and "no site effects" not in said


@pytest.mark.notes("over a tenth")
def test_a_profile_that_the_floors_thin_out_is_doubted_in_the_finding(cli):
    frame = two_groups(dict.fromkeys("nsw", 80))
    frame = frame[(frame.group == 0) | (frame.site == "w") | (frame.index % 80 < 4)]
    said, page = page_of(cli, frame[:110], "--sets 2 --describe chol")
    assert "over a tenth of the rows" in said and "†" in page.split("Profile:")[0]


@pytest.mark.slow
@pytest.mark.notes("only two values")
def test_codes_that_are_clustered_as_numbers_are_named(rng, cli):
    frame = two_groups(dict.fromkeys("nsw", 40)).assign(sex=rng.integers(1, 3, 120))
    assert "'sex': only two values" in page_of(cli, frame, "--sets 2..3")[0]
