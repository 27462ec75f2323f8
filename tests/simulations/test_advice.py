"""Each error's advice, pasted, gives the right value. And `inspect` shows what was read."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simulations.cli import main
from tests.fedkr.data.test_rules import LINES, NAMED

# The file, and the right mean of each column.
ADVISED = {
    "a detection limit": ("lead,b\n<0.5,1\n2,2\n3,6\n<0.5,3\n", {"lead": 1.375, "b": 3}),
    "words": ("g,b\nx,1\ny,2\nx,6\nx,3\n", {"g=x": 0.75, "g=y": 0.25, "b": 3}),
    "a name with a dash": ("-g,b\nx,1\ny,2\nx,6\nx,3\n", {"'-g=x": 0.75, "'-g=y": 0.25, "b": 3}),
    "a name with quotes": ('"it\'s, g",b\nx,1\ny,2\nx,6\nx,3\n', {"it's, g=x": 0.75, "b": 3}),
    "a word for a gap": ("a,b\n" + LINES + "n.d.,3\n", {"a": 4.5}),
    "a word that is a level elsewhere": (
        "g,x\n" + "A,1\nT,2\nT,3\nA,6\n" * 2 + "A,T\n" + "T,3\nA,3\n" * 2,
        {"g=T": 0.5, "x": 3},
    ),
    "a level called NA": ("g,b\n" + "NA,1\nEU,2\nAS,6\nNA,3\n" * 2, {"g=NA": 0.5, "b": 3}),
    "a total": ("who,a,b\n" + NAMED + "Total,27,29\n", {"a": 4.5, "b": 29 / 6}),
    "a total first": ("a,b\n27,29\n" + LINES, {"a": 4.5, "b": 29 / 6}),
    "a footer": ("a,b\n" + LINES + "Source: the survey,\n", {"a": 4.5, "b": 29 / 6}),
    "a blank column": ("a,b,c\n1,,2\n3,,6\n", {"a": 2, "c": 4}),
    "a column of gaps": ("a,b\n1,\n3,\n8,\n4,5\n", {"a": 4}),
    "rows with no value": ("id,a,b\nx,1,2\nx,,\ny,3,4\ny,,\n", {"a": 2, "b": 3}),
}


def with_advice(capsys, command):
    """Runs it again with what each error says to add, until it goes through."""
    command, advised = command.split(), 0
    while main(command):
        error = capsys.readouterr().err
        advice = re.search(r"(?:To go on, add:|Leave it out with) (.*?)\.?$", error)
        assert advice and advised < 3, error
        command, advised = command + shlex.split(advice[1]), advised + 1
    capsys.readouterr()
    assert advised


def table_of(printed):
    return pd.read_csv(io.StringIO(printed.out), keep_default_na=False)


@pytest.mark.parametrize("kind", ADVISED)
def test_pasted_advice_gives_the_right_means(kind, cli, capsys):
    content, means = ADVISED[kind]
    Path("t.csv").write_text(content)
    with_advice(capsys, "fit t.csv --sets 1")
    centre = table_of(cli("export model.npz")).iloc[0]
    assert {name: centre[name] for name in means} == pytest.approx(means)


@pytest.mark.notes("empty rows", "no value at all", "no value to go by")
def test_predict_keeps_the_places_of_rows_with_no_value(cli):
    Path("t.csv").write_text("id,a,b\nu,1,2\nv,,\nw,9,9\n,,\nx,1,3\n")
    cli("fit t.csv --exclude id --sets 2 --missing mean")
    labelled = table_of(cli("predict model.npz t.csv"))
    assert labelled.id.tolist() == ["u", "v", "w", "", "x"]
    near, none, far, blank, same = labelled.cluster
    assert none == blank == "" and near == same != far


@pytest.mark.notes("index or row names", "options that the model")
def test_a_model_labels_the_columns_of_a_turned_table(cli):
    Path("t.csv").write_text("gene,s1,s2,s3\ng1,1,2,30\ng2,4,5,60\n")
    cli("fit t.csv --transpose --sets 2")
    labelled = table_of(cli("predict model.npz t.csv"))
    assert labelled.iloc[:, 0].tolist() == ["s1", "s2", "s3"]
    assert labelled.cluster[0] == labelled.cluster[1] != labelled.cluster[2]


@pytest.mark.parametrize("command", ["fit", "simulate --out model --clients 3 --data"])
def test_rounding_noise_is_not_scaled_up(command, cli):
    dose, v = np.tile([0.3, 0.1 + 0.2], 30), np.repeat([0.0, 4], 30) + np.linspace(0, 1, 60)
    pd.DataFrame({"dose": dose, "v": v}).to_csv("t.csv", index=False)
    cli(f"{command} t.csv --scale standard --sets 2")
    centres = table_of(cli("export model.npz" if command == "fit" else "export model"))
    assert sorted(centres.v) == pytest.approx([v[:30].mean(), v[30:].mean()], abs=1e-4)


def _sites(**contents):
    Path("sites").mkdir()
    for name, content in contents.items():
        Path("sites", f"{name}.csv").write_text(content)


@pytest.mark.notes("follow the sites", "spellings count as one")
def test_sites_that_share_no_level_get_a_note(cli):
    _sites(a="sex;dose\nF;0,5\nF;0,5\nM;2,5\nM;2,5\n", b="sex,dose\n1,0.5\n1,0.5\n2,2.5\n2,2.5\n")
    printed = cli("simulate --data sites --categorical sex,dose --sets 1 --out run")
    assert re.search("share no level of 'sex'", printed.err)
    assert len(table_of(cli("export run")).filter(like="dose=").columns) == 2


@pytest.mark.notes("have the unit", "decides the clusters", "is in % in", "far from what the model")
@pytest.mark.parametrize("command", ["fit sites/a.csv", "simulate --data sites --out model"])
def test_a_model_keeps_its_units(command, cli):
    _sites(**dict.fromkeys("ab", "mass,fat\n50 kg,10%\n90 kg,30%\n70 kg,20%\n"))
    cli(f"{command} --sets 1")
    predict = f"predict {'model.npz' if 'fit' in command else 'model'} t.csv"
    Path("t.csv").write_text("fat,mass\n10%,110 lb\n")
    assert "in kg in the model's data, but in lb" in cli(predict, 1).err
    Path("t.csv").write_text("fat,mass\n10,50\n")
    assert "Those must be shares" in cli(predict).err


def test_inspect_shows_roles_ranges_gaps_and_what_would_stop_a_run(cli):
    Path("t.csv").write_text("id,mass,ward,kind\nu,70 kg,East,a\nv,,West,b\nw,82 kg,East,a\n")
    printed = cli("inspect t.csv --exclude id --label kind")
    lines = {line.split()[0]: line for line in printed.out.splitlines() if line.strip()}
    assert "left out" in lines["id"] and "label" in lines["kind"]
    assert re.search(r"kg.* 1 .*70 to 82", lines["mass"])
    assert "East" in lines["ward"] and "West" in lines["ward"]
    assert "To go on, add: --categorical 'ward'" in printed.out + printed.err
    assert list(Path().glob("[!.]*")) == [Path("t.csv")]


def test_inspect_sets_sites_side_by_side(cli):
    _sites(north="height,x\n1.6,1\n1.9,2\n", south="Height,y\n160,1\n185,2\n")
    printed = cli("inspect sites")
    [height] = [line for line in printed.out.splitlines() if line.startswith("height")]
    assert re.search("1.6 to 1.9.*160 to 185", height)
    assert "has no column" in printed.out + printed.err
