"""The profile against pandas on the pooled rows, and what it suppresses."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog

import fedkr
from fedkr.core.em.k_means import KMeansModel as KMeansModel
from fedkr.core.em.scored_model import Trial
from fedkr.core.model import Model
from fedkr.core.search.gaps import RowsWithGaps
from fedkr.queries.profile import rank_thresholds
from fedkr.queries.site_checks import MapSpread
from fedkr.storage.model_file import SavedModel
from fedkr.study.quartiles import bounds_on_quartiles, interpolate_quartiles, search_quartile_ranks
from fedkr.study.suppression import suppressed_in_list, suppressed_in_table
from simulations import simulate

pytestmark = pytest.mark.notes("have no label", "have missing values")

COLUMNS = "--scale standard --categorical stage,unit --label died --describe stay,unit"
FEDERATED = f"simulate --data sites {COLUMNS} --min-cluster-size 1 --out run"


def read(path):
    return pd.read_csv(
        path, dtype={"cluster": str, "level": str}, keep_default_na=False, na_values=""
    )


def assert_as_pandas(profile, frame, labels):
    assert set(profile.column) == set(frame) and set(profile.cluster) == {"all", *map(str, labels)}
    for line in profile.itertuples():
        whole = frame[line.column]
        own = whole if line.cluster == "all" else whole[labels == int(line.cluster)]
        assert line.missing == own.isna().sum()
        if pd.notna(line.level):
            assert (line.n, line.share) == ((own == line.level).sum(), line.n / own.count())
            continue
        assert (line.n, line.mean, line.sd) == pytest.approx(
            (own.count(), own.mean(), own.std()), 1e-8
        )
        near = 0.02 * (whole.quantile(0.75) - whole.quantile(0.25))
        wanted = own.quantile([0.25, 0.5, 0.75]).tolist()
        assert [line.q25, line.median, line.q75] == pytest.approx(wanted, abs=near, rel=0)


@pytest.mark.parametrize(
    "options",
    [
        "--sets 3 --missing mean",
        "--sets 3 --missing keep --secure",
        "--sets 2x2 --missing mean --secure --codec compact",
        "--sets 2x2 --aggregator product --missing mean",
        "--sets 3 --strategy mixture --missing keep --secure",
        "--sets 3 --strategy fkm --missing mean",
    ],
)
def test_it_equals_pandas(cli, ward, options):
    cli(f"{FEDERATED} {options} --rounds 4")
    assert_as_pandas(read("run/profile.csv"), ward, fedkr.load("run").predict(ward))


def test_fit_gives_it_for_every_size(cli, ward):
    cli(f"fit sites {COLUMNS} --missing mean --sets 2..3 --n-init 2")
    for sets in (2, 3):
        cli(f"export model.npz --table profile --sets {sets} --out p.csv")
        assert_as_pandas(read("p.csv"), ward, fedkr.load("model.npz", sets=sets).predict(ward))


def test_described_columns_and_the_profile_change_neither_the_model_nor_its_bytes(ward):
    options = {"sets": 3, "missing": "mean", "rounds": 3, "features": "age,dose"}
    plain = simulate("sites", profile="off", out="plain", **options).iloc[-1]
    profiled = simulate("sites", out="run", **options).iloc[-1]
    assert (plain.bytes_down, plain.bytes_up) == (profiled.bytes_down, profiled.bytes_up)
    assert profiled.bytes_score > plain.bytes_score and not Path("plain/profile.csv").exists()
    assert simulate("sites", describe="stay", **options).inertia.iloc[-1] == plain.inertia


def test_counts_under_the_floor_are_suppressed_with_their_complements(cli, ward):
    cli(f"{FEDERATED} --sets 3 --missing mean --min-cluster-size 12 --secure")
    profile, labels = read("run/profile.csv"), fedkr.load("run").predict(ward)
    true = pd.crosstab(labels, ward.died.fillna("missing"))
    assert ((true > 0) & (true < 12)).any(axis=None)
    assert not profile.n.between(1, 11).any() and not profile.missing.between(1, 11).any()
    for _, own in profile[profile.level.notna()].groupby(["cluster", "column"]):
        assert own.n.isna().sum() != 1
        assert own.share[own.n.isna()].isna().all()
    cli("report run")
    page = Path("report.html").read_text("utf-8")
    assert "stands for a count under 12" in page and "The server still saw" in page


def test_rows_that_a_sites_floor_keeps_out_are_marked(cli, ward):
    ward[ward.age > 60][:3].assign(age=70).to_csv("few.csv", index=False)
    pd.concat([ward[ward.age < 45][:40], pd.read_csv("few.csv")]).to_csv("sites/x.csv", index=False)
    cli(f"{FEDERATED} --sets 3 --missing mean --min-cluster-size 5")
    lines = SavedModel.load("run").study.result_for().profile
    [old] = [
        own for own in lines if own.column == "dose" and own.partial and own.cluster is not None
    ]
    assert old.n is None  # it would tell the 3 rows that it lacks
    told = ward.dose[fedkr.load("run").predict(ward) == old.cluster]
    assert old.median == pytest.approx(told.median(), abs=0.03, rel=0)
    cli("report run")
    assert "† lacks some rows" in Path("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--describe stai", "stai"),
        ("--describe stay --profile off", "--exclude"),
    ],
)
def test_a_wrong_described_column_is_named(cli, ward, options, words):
    assert words in cli(f"simulate --data sites --sets 2 {options}", 1).err


@given(st.integers(0, 999), st.integers(1, 60), st.sampled_from([0, 1, 6]), st.floats(0, 4))
def test_quartiles_hold_for_ties_and_long_tails(seed, count, digits, tail):
    values = np.exp(tail * np.random.default_rng(seed).normal(size=count)).round(digits)

    def under(groups, ends):
        return np.searchsorted(np.sort(values), rank_thresholds(ends), "right")

    bounds = bounds_on_quartiles(np.array([values.mean()]), np.array([values.std()]))
    [ranked] = search_quartile_ranks(under, np.array([count]), *bounds, np.array([0]))
    found = interpolate_quartiles(ranked, count)
    wanted = np.percentile(values, [25, 50, 75])
    np.testing.assert_allclose(found, wanted, atol=0.02 * (wanted[2] - wanted[0]), rtol=1e-12)


def assert_that_no_small_count_follows(counts):
    lines, columns = counts.shape
    hidden = suppressed_in_table(counts, 5, np.zeros(lines, bool), np.zeros(columns, bool))
    sums = np.vstack([np.repeat(np.eye(lines), columns, 1), np.tile(np.eye(columns), lines)])
    bounds = [
        (0, None) if hide else (n, n) for n, hide in zip(counts.flat, hidden.flat, strict=True)
    ]
    for at in np.flatnonzero((counts > 0) & (counts < 5)):
        aim = np.eye(counts.size)[at]
        least, most = (
            sign * linprog(sign * aim, A_eq=sums, b_eq=sums @ counts.ravel(), bounds=bounds).fun
            for sign in (1, -1)
        )
        assert most - least >= 1


@given(st.integers(0, 999), st.integers(2, 4), st.integers(2, 4))
def test_no_small_count_follows_from_the_rest_of_its_table(seed, lines, columns):
    counts = np.random.default_rng(seed).choice([0, 1, 2, 4, 9, 20, 50], (lines, columns))
    assume(min(*counts.sum(axis=0), *counts.sum(axis=1)) >= 5)
    assert_that_no_small_count_follows(counts)


@pytest.mark.parametrize("shape", [(2, 2), (2, 3), (3, 2)])
def test_zeros_give_away_no_small_count_in_any_small_table(shape):
    for drawn in itertools.product([0, 3, 60], repeat=shape[0] * shape[1]):
        counts = np.reshape(drawn, shape)
        if min(*counts.sum(axis=0), *counts.sum(axis=1)) >= 5:
            assert_that_no_small_count_follows(counts)


def test_the_levels_of_all_rows_give_away_no_small_count_of_a_ticked_box(cli):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], 90)
    ticked = np.arange(270) % 90 < np.array([45, 45, 3])[group]
    frame = pd.DataFrame({"x": 50 * group + rng.normal(size=270), "flag": "yes"})
    frame.loc[~ticked, "flag"] = None
    frame.to_csv("t.csv", index=False)
    cli("simulate --data t.csv --clients 1 --sets 3 --describe flag --min-published 11 --out run")
    flags = read("run/profile.csv").query("level == 'yes'").set_index("cluster")
    assert flags.n.dropna().tolist() == [45, 45]
    assert pd.isna(flags.n["all"]) and pd.isna(flags.missing["all"])


def test_a_list_hides_the_smallest_other_count_too():
    assert suppressed_in_list(np.array([40, 2, 0, 9]), 5).tolist() == [False, True, False, True]
    assert suppressed_in_list(np.array([40, 1, 1, 9]), 5).tolist() == [False, True, True, True]
    assert not suppressed_in_list(np.array([40, 5, 0]), 5).any()


@pytest.mark.notes("left out under --min-cluster-size", "lies mostly at", "over a tenth")
def test_no_subtraction_or_mean_gives_a_small_count_back(cli):
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], [90, 120, 3])
    frame = pd.DataFrame({"x": 50 * group + rng.normal(size=213), "died": np.arange(213) % 99 == 0})
    frame.astype(float).to_csv("t.csv", index=False)
    cli("simulate --data t.csv --clients 1 --sets 3 --describe died --min-cluster-size 5 --out run")
    profile = read("run/profile.csv").set_index(["column", "cluster"])
    assert pd.isna(profile.n["x", "all"]) and profile.loc["died", "mean"].isna().all()


def test_the_maps_sums_keep_the_floor_in_each_column():
    x = np.column_stack([np.arange(20.0), [1.2345, *[np.nan] * 19]])
    site, model = (
        SimpleNamespace(trial_rows=lambda: RowsWithGaps(x), min_cluster_size=5),
        Model.from_sets([np.zeros((1, 2))]),
    )
    given = site, Trial(KMeansModel(model, np.array([-1, -1]))), {"plane": np.eye(2)}
    assert MapSpread(("1",), 2).measure_model(*given)["terms"][0, :2].tolist() == [190, 0]
