import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedkr import FedkrError, load
from simulations import simulate
from tests.support import all_centroids, blobs, brute_force

FRAME = pd.DataFrame(blobs(120, 3)[0] * [1, 50, 1] + 200, columns=["a", "b", "c"]).round(2)
RUN = {"sets": "3x2", "rounds": 3, "scale": "standard"}
pytestmark = pytest.mark.usefixtures("shared_searches")


def write_sites(folder, first, second):
    Path(folder).mkdir()
    first.to_csv(f"{folder}/A.csv", index=False)
    second.to_csv(f"{folder}/B.csv", index=False)
    return folder


def predicted(cli, command):
    return pd.read_csv(io.StringIO(cli(f"predict {command}").out))


@pytest.mark.notes("index or row names")
def test_column_order_case_and_a_site_column_do_not_matter():
    clean = simulate(write_sites("clean", FRAME[:50], FRAME[50:]), **RUN)
    other = FRAME[50:][["c", "b", "a"]].set_axis(["c", " B ", "A"], axis=1)
    shuffled = simulate(write_sites("shuffled", FRAME[:50], other), **RUN)
    FRAME.assign(place=["A"] * 50 + ["B"] * 70).to_excel("one.xlsx")
    one = simulate("one.xlsx", site="place", **RUN)
    assert clean.inertia.tolist() == shuffled.inertia.tolist() == one.inertia.tolist()


@pytest.mark.notes("there is no column")
def test_a_missing_column_is_named_before_round_one():
    write_sites("sites", FRAME[:50], FRAME[50:][["a", "b"]])
    with pytest.raises(FedkrError, match="Site B has no column 'c'"):
        simulate("sites", out="run", **RUN)
    assert not Path("run").exists()
    assert len(simulate("sites", exclude="c", **RUN)) == 3


@pytest.mark.notes("have missing values")
@pytest.mark.parametrize(
    "command", ["simulate --data sites --rounds 2 --out run", "fit sites --out run/model.npz"]
)
def test_gaps_get_the_federations_mean(cli, command):
    gappy = FRAME.assign(c=7.1)
    gappy.iloc[[3, 70], 1] = np.nan
    write_sites("sites", gappy[:50], gappy[50:])
    assert "row 5, column 'b'" in cli(command, 1).err
    assert "missing values" in cli(f"{command} --sets 3x2 --missing mean --scale standard").err
    filled = gappy.fillna(gappy.mean())
    scaled = ((filled - filled.mean()) / filled.std(ddof=0)).assign(c=0)
    labels = brute_force(scaled, load("run").cluster_centers_)[0]
    assert predicted(cli, "run sites").cluster.tolist() == labels.tolist()
    dropped = predicted(cli, "run sites --missing drop")
    assert (np.flatnonzero(dropped.cluster.isna()).tolist(), dropped.file[70]) == ([3, 70], "B.csv")


@pytest.mark.notes("decides the clusters", "no column names")
def test_predict_keeps_each_row_and_text_stays_text(cli):
    FRAME.to_csv("clean.csv", index=False)
    cli("fit clean.csv --sets 3x2 --n-init 1")
    names = ["=cmd()", "@x", "-5", "007", *["Zoë"] * 116]
    messy = FRAME[["c", "a", "b"]].rename(columns=str.upper).assign(**{"+who": names, "cluster": 1})
    messy.to_csv("new.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table = predicted(cli, "model.npz new.csv")
    assert list(table) == ["C", "A", "B", "'+who", "input_cluster", "cluster", "set_1", "set_2"]
    assert table["'+who"][:5].tolist() == ["'=cmd()", "'@x", "-5", "007", "Zoë"]
    assert table.B.tolist() == FRAME.b.tolist()
    labels = brute_force(FRAME, load("model.npz").cluster_centers_)[0]
    assert table.cluster.tolist() == (2 * table.set_1 + table.set_2).tolist() == labels.tolist()
    assert "replace the input" in cli("predict model.npz new.csv --out new.csv", 1).err
    np.save("bare.npy", FRAME.to_numpy())
    assert predicted(cli, "model.npz bare.npy").cluster.tolist() == labels.tolist()
    assert "64 features" in cli("predict model.npz digits", 1).err


@pytest.mark.notes("under 5 rows")
@pytest.mark.parametrize("aggregator", ["sum", "product"])
def test_exports_are_in_the_datas_own_units(cli, aggregator):
    FRAME.to_csv("t.csv", index=False)
    cli(f"fit t.csv --sets 3x2 --n-init 1 --scale standard --aggregator {aggregator}")
    expected = load("model.npz").cluster_centers_ * FRAME.std(ddof=0).values + FRAME.mean().values
    cli("export model.npz --out c.csv")
    np.testing.assert_allclose(pd.read_csv("c.csv")[list("abc")], expected)
    parts = pd.read_csv(
        io.StringIO(cli("export model.npz --protocentroids").out), dtype={"set": str}
    )
    first, second, offset = (
        parts[parts.set == name][list("abc")].values for name in ("1", "2", "offset")
    )
    np.testing.assert_allclose(
        all_centroids([first, second], aggregator) + offset.sum(axis=0), expected
    )
