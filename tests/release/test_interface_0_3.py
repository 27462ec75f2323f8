"""Every flag, run-config key and public name of fedkr 0.3.0 still works."""

import json
import pkgutil
from pathlib import Path

import pandas as pd
import pytest

from simulations import compare, simulate
from tests.release import make_files_0_3 as made
from tests.release.test_interface_0_2 import check_flags, check_run_config

FILES = "files-0.3"
RELEASED = json.loads((Path(__file__).parent / FILES / "interface.json").read_text())
NAMES = json.loads((Path(__file__).parent / FILES / "names.json").read_text())


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_parsed_into_its_option(command):
    check_flags(command, RELEASED["flags"][command])


def test_every_run_config_key_and_choice_keeps_its_meaning():
    check_run_config(RELEASED)


@pytest.mark.parametrize("name", NAMES)
def test_every_name_of_the_reference_takes_the_calls_that_it_took(name):
    if ".deep." in name:
        pytest.importorskip("torch")
    released = NAMES[name]
    found = made.parameters_of(pkgutil.resolve_name(name))
    if not released:  # users derive from it, and never call it
        return
    by_name = {parameter: (kind, default) for parameter, kind, default in found}
    for position, (parameter, kind, default) in enumerate(released):
        assert parameter in by_name
        assert default in (None, by_name[parameter][1]), parameter
        if kind == "POSITIONAL_OR_KEYWORD":
            assert found[position][:2] == [parameter, kind]
    known = {parameter for parameter, _, _ in released}
    for parameter, kind, default in found:
        assert parameter in known or default is not None or kind.startswith("VAR_"), parameter


@pytest.mark.slow
@pytest.mark.notes(
    "may be poor",
    "This simulation draws",
    "Expect noise",
    "One with over",
    "Left out under --epsilon",
)
def test_the_tables_keep_their_columns(cli):
    results = compare(methods=["exact"], budgets=[3], seeds=1, fraction=[0.5, 1], **made.NUMBERS)
    assert set(pd.read_csv("comparison/results.csv")) <= set(results)
    released = pd.read_csv("comparison/summary.csv")
    cli(f"compare {made.COMPARE} --rounds 2 --out again")
    assert set(released) <= set(pd.read_csv("again/summary.csv"))
    cli("simulate --config finished/profile/study.toml --out profile")
    for table in Path("finished/profile").glob("*.csv"):
        assert set(pd.read_csv(table)) <= set(pd.read_csv(f"profile/{table.name}"))


@pytest.mark.sampled(3)
@pytest.mark.notes("This simulation draws", "Expect noise", "differ greatly")
@pytest.mark.parametrize(
    ("name", "protection"),
    [
        ("EachSite", {}),
        ("Spherical", {}),
        ("Spherical", {"secure": True}),
        ("RowByRow", {"secure": True}),
        ("RowByRow", {"epsilon": 1e4, "bounds": "bounds.csv"}),
        ("Renamed", {"secure": True}),
    ],
)
def test_a_plug_in_runs(name, protection):
    rounds = simulate(strategy=f"own.py:{name}", sets=3, rounds=4, **made.NUMBERS, **protection)
    exact = simulate(sets=3, rounds=4, **made.NUMBERS)
    assert rounds.inertia.iloc[-1] == pytest.approx(exact.inertia.iloc[-1], rel=0.05)
