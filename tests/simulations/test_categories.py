import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fedkr import FedkrError, KhatriRaoKMeans, load
from fedkr.errors import FedkrWarning
from fedkr.protocol.serialising import serialise
from simulations import fit_federated, simulate
from simulations.engines.grids import LocalGrid
from tests.support import brute_force

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "age": RNG.normal(50, 10, 90).round(1),
        "ward": [*RNG.choice(["East", "West End"], 60), *RNG.choice(["East", "North"], 30)],
        "pain": RNG.integers(1, 4, 90),
    }
)
OPTIONS = "--categorical ward,pain --scale standard --sets 4"
pytestmark = [pytest.mark.usefixtures("shared_searches"), pytest.mark.notes("decides the clusters")]


def write_sites(table=TABLE):
    Path("sites").mkdir()
    table[:60].to_csv("sites/a.csv", index=False)
    other = table[60:].assign(ward=table.ward.replace("East", " EAST "), pain=1.0 * table.pain)
    other[["pain", "ward", "age"]].to_csv("sites/b.csv", index=False)


def predicted(cli, command):
    printed = cli(f"predict {command}")
    return pd.read_csv(io.StringIO(printed.out)), printed.err


def by_pandas(table):
    features = pd.get_dummies(
        table.astype({"pain": "Int64"}), columns=["ward", "pain"], dtype=float
    )
    for name in ("ward", "pain"):
        features.loc[table[name].isna(), features.columns.str.startswith(name)] = np.nan
    features = features.fillna(features.mean())
    return features.assign(age=(features.age - features.age.mean()) / features.age.std(ddof=0))


@pytest.mark.notes("have missing values", "spellings count as one", "no other site has")
@pytest.mark.parametrize(
    "command", ["simulate --rounds 3 --data sites --out run", "fit sites --out run/model.npz"]
)
def test_sites_agree_on_levels_and_the_model_keeps_them(cli, command):
    table = TABLE.astype({"pain": float})
    table.loc[5, "ward"], table.loc[70, "pain"], table.loc[9, "age"] = None, None, None
    write_sites(table)
    cli(f"{command} {OPTIONS} --missing mean")
    labels, inertia = brute_force(by_pandas(table), load("run").cluster_centers_)
    found = predicted(cli, "run sites")[0]
    assert found.cluster.tolist() == labels.tolist()
    assert found.ward[60:].isin(["EAST ", "North"]).all()  # as they were written
    for kind in (lambda frame: frame, pl.from_pandas, pa.Table.from_pandas):
        assert -load("run").score(kind(table[["pain", "age", "ward"]])) == pytest.approx(inertia)
    exported = pd.read_csv(io.StringIO(cli("export run").out))
    wards = ["ward=East", "ward=North", "ward=West End"]
    assert list(exported)[2:] == ["ward", "pain", "age", *wards, "pain=1", "pain=2", "pain=3"]
    assert ("ward=" + exported.ward).tolist() == exported[wards].idxmax(axis=1).tolist()


@pytest.mark.notes("spellings count as one", "no other site has", "has not seen")
def test_an_unseen_level_is_noted_and_counts_as_none(cli):
    write_sites()
    cli(f"fit sites {OPTIONS}")
    TABLE[:3].assign(ward=["east", "South", "South"]).to_csv("new.csv", index=False)
    found, notes = predicted(cli, "model.npz new.csv")
    assert "has not seen 'South' in 'ward'. Those 2 rows" in notes
    features = by_pandas(TABLE)[:3].assign(**{"ward_East": [1, 0, 0], "ward_West End": 0})
    assert (
        found.cluster.tolist()
        == brute_force(features, load("model.npz").cluster_centers_)[0].tolist()
    )


def test_a_rare_level_stays_at_its_site(monkeypatch):
    sent, deliver = [], LocalGrid.deliver
    monkeypatch.setattr(
        LocalGrid, "deliver", lambda *given: sent.append(deliver(*given)) or sent[-1]
    )
    table = TABLE.copy()
    table.loc[[1, 2], "ward"] = "Isolation"
    model = fit_federated(
        [table[:60], table[60:]], categorical="ward", sets=3, rounds=2, min_cluster_size=3
    )
    said = b"".join(map(serialise, sent))
    assert (b"West End" in said, b"solation" in said) == (True, False)
    with pytest.warns(FedkrWarning, match="Isolation"):
        assert -model.score(table) == pytest.approx(model.inertia_)


@pytest.mark.notes("spellings count as one")
@pytest.mark.parametrize("options", [{"holdout": 0.2, "scale": "max"}, {"strategy": "fkm"}])
def test_site_files_and_a_resume_keep_the_levels(cli, options):
    write_sites()
    cli("partition sites --categorical ward,pain --out files")
    options = options | {"sets": "2x2"}
    whole = simulate("sites", categorical=["ward", "pain"], rounds=3, **options)
    simulate("files", rounds=1, out="run", **options)
    resumed = simulate("files", rounds=3, out="run", resume=True, **options)
    assert resumed.inertia.tolist() == whole.inertia.tolist()
    assert "ward=East" in cli("export run --protocentroids").out
    assert (
        predicted(cli, "run files")[0].cluster.tolist()
        == predicted(cli, "run sites")[0].cluster.tolist()
    )


def test_too_many_levels():
    many = pd.DataFrame({"code": [f"c{n // 2}" for n in range(600)], "x": 1.0})
    with pytest.raises(FedkrError, match="300 levels, past the limit of 200"):
        simulate(many, categorical="code", sets=2)
    with pytest.raises(FedkrError, match="300 levels"):
        simulate([many[:300], many[300:]], categorical="code", sets=2)


@pytest.mark.notes("have missing values", "no header", "mean in place of")
def test_a_column_that_is_blank_at_one_site_is_matched_by_position(cli):
    Path("sites").mkdir()
    Path("sites/a.csv").write_text("41,,230,\n52,,250,\n42,,240,\n")
    Path("sites/b.csv").write_text("48,110,,\n39,130,,\n48,120,,\n")
    for command in ("simulate --data sites --rounds 2 --out run", "fit sites --out run/model.npz"):
        assert "Column 2 is wholly blank at site" in cli(f"{command} --sets 1 --overwrite", 1).err
        cli(f"{command} --sets 1 --missing mean --overwrite")
        assert cli("export run").out.splitlines()[1] == "0,0,45.0,120.0,240.0"
        assert len(predicted(cli, "run sites")[0]) == 6


FITTED = {
    "decimal": ("a\tb\n1.200\t3\n25.500\t4\n900\t5\n26.100\t3\n", "--decimal comma"),
    "order": ("500,0.5\n501,99.5\n502,1.5\n500,98.5\n", "--features 2,1"),
    "some": ("7,0.5,x\n9,99.5,y\n7,1.5,z\n8,98.5,w\n", "--features 2"),
    "label": ("5,0.5,1\n0,99.5,2\n9,1.5,1\n3,98.5,1\n", "--label 1"),
    "years": ("2019,2020\n1,2\n99,98\n2,1\n98,99\n", "--header yes"),
    "units": ("a,b\ncm,kg\n1,2\n99,98\n2,1\n98,99\n", "--skip-rows 1"),
    "footer": ("a,b\n1,2\n99,98\n2,1\n98,99\nSource: us\n", "--skip-footer 1 --missing drop"),
    "one column": ("a\n1,5\n99,5\n2,5\n98,5\n", "--delimiter ;"),
    "counting": ("0,1,2\n99,98,97\n2,1,0\n98,99,99\n", "--header no"),
    "codes": ("a,b\n1,2\n99,98\n2,-999\n98,99\n", "--na -999 --missing mean"),
    "cyrillic": ("вес,рост\n1,2\n99,98\n2,1\n98,99\n".encode("cp1251"), "--encoding cp1251"),
}


@pytest.mark.sampled(10)
@pytest.mark.notes(
    "have missing values", "no header", "mean in place of", "over a tenth", "for a title"
)
@pytest.mark.parametrize(
    "command",
    ["fit t.csv --out run/model.npz", "simulate --data t.csv --clients 1 --rounds 3 --out run"],
)
@pytest.mark.parametrize("case", FITTED)
def test_predict_on_the_fitted_file_needs_no_option(cli, case, command):
    content, options = FITTED[case]
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    cli(f"{command} --sets 2 {options}")
    first, second, *rest = predicted(cli, "run t.csv")[0].cluster
    assert rest == [first, second] != [second, first]


@pytest.mark.notes("no header", "for a title", "no column names")
@pytest.mark.parametrize(
    ("case", "other"),
    [
        ("decimal", "a,b\n1.200,3\n25500.0,4\n"),
        ("decimal", "a,b\n25.500,3\n25500,4\n"),
        ("units", "cm,kg\n1,2\n99,98\n"),
        ("footer", "a,b\n1,2\n99,98\n"),
        ("counting", "x,y,z\n0,1,2\n99,98,97\n"),
        ("one column", "b,a\n5,1.5\n6,99.5\n"),
        ("cyrillic", "рост,вес\n1,2\n99,98\n"),
        ("some", "0.5\n99.5\n"),
    ],
)
def test_and_forces_none_on_a_file_saved_another_way(cli, case, other):
    content, options = FITTED[case]
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    Path("other.csv").write_text(other, "utf-8")
    cli(f"fit t.csv --sets 2 {options}")
    fitted = predicted(cli, "model.npz t.csv")[0].cluster[:2]
    assert predicted(cli, "model.npz other.csv")[0].cluster.tolist() == fitted.tolist()


def test_predict_passes_every_column_through_and_gives_true_advice(cli):
    day = pd.Timestamp("2020-01-02")
    pd.DataFrame({"a": [1.5, 9], "tags": [[1, 2], []], "day": day, "raw": [b"x", None]}).to_parquet(
        "t.parquet"
    )
    cli("fit t.parquet --sets 2 --features a")
    assert (
        cli("predict model.npz t.parquet")
        .out.splitlines()[1]
        .startswith('1.5,"[1, 2]",2020-01-02 00:00:00,x,')
    )
    Path("t.csv").write_text("a,b\nlow,1\nhigh,2\n,3\n")
    error = cli("predict model.npz t.csv", 1).err
    assert ("--exclude" in error, "--categorical" in error, "mean" in error) == (False,) * 3


def test_a_loaded_model_takes_arrow_and_polars_tables():
    table = pa.table({"a": [1.0, 2, 8, 9], "b": [9.0, 8, 2, 1]})
    fitted = KhatriRaoKMeans(2, random_state=0).fit(table)
    fitted.save("m.npz")
    for other in (table, pl.from_arrow(table).select("b", "a"), table.to_batches()[0]):
        assert load("m.npz").predict(other).tolist() == fitted.labels_.tolist()


def test_a_loaded_model_labels_every_row_in_memory():
    table = pd.DataFrame([[1.0, 2]] * 6 + [[6, 12]], columns=["a", "b"])  # it ends in a total
    model = fit_federated([table], sets=1, skip_footer=1, rounds=1)
    assert (model.rounds_.rows[0], len(model.predict(table))) == (6, 7)


@pytest.mark.notes("can't judge categories")
@pytest.mark.parametrize(
    "command", ["fit t.csv --out m", "simulate --data t.csv --rounds 2 --out m"]
)
def test_categories_do_not_make_auto_split_the_numbers(cli, command):
    rng = np.random.default_rng(0)
    groups = rng.integers(4, size=600)
    # Equal spreads keep the clusters round under scaling, as the criterion assumes.
    centres = 6 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    frame = pd.DataFrame(centres[groups] + rng.normal(size=(600, 3)))
    frame.add_prefix("x").assign(ward=np.array([*"abcd"])[groups]).to_csv("t.csv", index=False)
    cli(f"{command} --sets auto --scale standard --categorical ward --n-init 2")
    assert np.prod(load("m").sets_) == 4
