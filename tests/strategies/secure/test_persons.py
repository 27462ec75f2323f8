"""--person: reading the column, what a run finds, and what a site books."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import fedkr
from fedkr import FedkrError
from fedkr.data.reader.driver import read_file
from fedkr.data.sites.bounds import read_bounds
from fedkr.privacy.accounting import epsilon_from_rho, rho_for
from fedkr.privacy.site_state import SiteState
from fedkr.settings import ReadSettings, Settings
from fedkr.settings.privacy import SiteDemands
from simulations import simulate
from simulations.deployment.invites import InviteRegister
from simulations.deployment.terms import run_terms
from tests.support import RealSites, as_sites, federate

RNG, RHO = np.random.default_rng(0), rho_for(1, 1e-6)
PERSONS = np.repeat(np.arange(300), RNG.integers(1, 9, 300))
GROUPS = RNG.integers(3, size=len(PERSONS))
FRAME = pd.DataFrame(
    6 * np.eye(3, 5)[GROUPS] + RNG.normal(size=(len(GROUPS), 5)), columns=list("abcde")
)
FRAME["patient"] = [f"P{at}" for at in PERSONS]
RUN = {"person": "patient", "sets": 3, "epsilon": 20, "bounds": "-4:10", "clients": 3}


@pytest.mark.slow
@pytest.mark.notes("This simulation draws", "Expect noise", "One with over")
def test_a_run_finds_the_groups_despite_a_heavy_person_and_names_its_unit(cli):
    heavy = FRAME[:1].assign(a=10, b=10, e=10, patient="X").sample(3000, replace=True)
    simulate(pd.concat([FRAME, heavy]), out="run", **RUN)
    model, record = fedkr.load("run"), json.loads(Path("run/privacy.json").read_text())
    assert adjusted_rand_score(GROUPS, model.predict(FRAME)) > 0.95
    assert (record["unit"], model.privacy_["unit"], record["format_version"]) == (
        "person",
        "person",
        2,
    )
    statistics = [own for release in record["releases"] for own in release["statistics"]]
    assert sum(own["sensitivity"] ** 2 / (2 * own["variance"]) for own in statistics) <= rho_for(
        20, 1e-6
    )
    cli("report run")
    assert "for each person" in Path("report.html").read_text("utf-8")


@pytest.mark.notes(
    "This simulation draws", "Expect noise", "One with over", "Left out under --epsilon"
)
def test_a_resumed_run_equals_an_unbroken_one():
    def stop(row):
        if row["round"] == 2:
            raise KeyboardInterrupt

    sites = [
        replace(own, persons=np.arange(400) // 4)
        for own in as_sites(*np.split(FRAME.to_numpy()[:1200, :5], 3))
    ]
    options = RUN | {"rounds": 4, "profile": "on"}
    whole = federate(sites, out="whole", **options)[0]
    with pytest.raises(KeyboardInterrupt):
        federate(sites, on_round=stop, out="run", **options)
    for _ in range(2):  # the second finds the run at its end, and its profile paid for
        assert (
            federate(sites, out="run", resume=True, **options)[0][-1]["inertia"]
            == whole[-1]["inertia"]
        )
        assert Path("run/profile.csv").read_text() == Path("whole/profile.csv").read_text()


def test_spellings_of_an_id_are_one_person_and_a_blank_is_refused():
    Path("t.csv").write_text("x,id\n1,p1\n2, P1\n3,007\n4,7.0\n5,8\n")
    table = read_file(Path("t.csv"), ReadSettings(person="id"))
    assert table.columns == ("x",) and pd.factorize(table.persons)[0].tolist() == [0, 0, 1, 1, 2]
    for blank in ("", "NA"):
        Path("t.csv").write_text(f"x,id\n1,p1\n2,{blank}\n")
        with pytest.raises(FedkrError, match="row 3: 'id' has no value"):
            read_file(Path("t.csv"), ReadSettings(person="id"))


def test_an_npz_and_its_site_files_have_their_writers_for_persons(cli):
    np.savez("t.npz", x=np.ones((6, 2)), writer=list("aabbcc"))
    cli("partition t.npz --person writer --clients 3 --out sites")
    for path, rows in (("t.npz", 6), ("sites/a.npz", 2)):
        assert len(read_file(Path(path), ReadSettings(person="writer")).persons) == rows
    assert "--epsilon" in cli("simulate --data t.npz --person writer", 1).err


def test_a_release_for_persons_costs_a_row_four_times_and_one_for_rows_voids_it():
    state = SiteState("north", SiteDemands(max_epsilon=2.2))
    state.spend(RHO, person="id")
    assert (state.rho_spent(), state.rho_spent_for_persons()) == (4 * RHO, RHO)
    with pytest.raises(FedkrError, match=r"caps ε at 2\.2"):
        state.spend(RHO, person="id")
    capped = SiteState("north", SiteDemands(max_person_epsilon=5))
    for unit in ("", "visit"):
        with pytest.raises(FedkrError, match="caps ε for a person"):
            capped.spend(1e-9, person=unit)
    state.spend(1e-9)
    assert state.rho_spent_for_persons() == np.inf


@pytest.mark.notes("Expect noise", "One with over")
def test_real_sites_book_and_log_the_unit(cli):
    pytest.importorskip("opendp")
    sites = as_sites(*np.split(FRAME.to_numpy()[:300, :5], 3))
    for site in sites:
        np.savez(f"{site.name}.npz", x=site.x, writer=np.arange(100) // 5)
    own = {site.name: {"person": "writer"} for site in sites}
    options = RUN | {"rounds": 2, "epsilon": 1}
    federate(sites, grid=lambda *given: RealSites(*given, configs=own), **options)
    said = cli("site site-0").err
    assert (
        "for each person" in said
        and f"ε = {epsilon_from_rho(4 * RHO, 1e-6):.3g}" in said
        and "ε = 1 for a person" in said
    )


@pytest.mark.notes("no key")
@pytest.mark.parametrize(
    ("run", "given", "words"),
    [
        ("patient", "", "must name its own column of persons"),
        ("patient", "--person pateint", "pateint"),
        ("patient", "--person blank --exclude patient", "has no value"),
        ("patient", "--person patient --max-epsilon 1", "about twice its ε"),
        (None, "--person patient", "demands that whole persons"),
    ],
)
def test_a_site_refuses_before_it_connects(cli, run, given, words):
    pytest.importorskip("opendp")
    FRAME.assign(blank=FRAME.patient.where(PERSONS > 0)).to_csv("t.csv", index=False)
    terms = run_terms(Settings(epsilon=1, bounds="-4:10", person=run, features="a,b"))
    InviteRegister(Path("invites")).write_invites(
        list("nsw"), "localhost", 1, terms, read_bounds("-4:10")
    )
    join = "join invites/n.invite t.csv --dry-run --features a,b"
    assert words in cli(f"{join} {given}", 1).err
    if run:
        shown = cli(f"{join} --person patient --max-person-epsilon 1").out
        assert "300 persons" in shown and "for each person" in shown and "Expect noise" in shown
