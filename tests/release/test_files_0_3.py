"""What users stored with fedkr 0.3.0 still opens, and gives the answers that it gave then."""

import io
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedkr import load
from fedkr.data.sites.bounds import read_bounds
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.site_state import SiteState
from fedkr.settings import Settings
from fedkr.settings.privacy import SiteDemands
from simulations import simulate
from simulations.deployment.invites import Invite, InviteRegister
from simulations.deployment.join.last_run import load_last_run
from simulations.deployment.terms import run_terms
from tests.release import make_files_0_3 as made
from tests.release.test_files import expected
from tests.release.test_files_0_2 import write_invite_and_register

pytestmark = pytest.mark.notes("have missing values", "This simulation draws", "One with over")

FILES = "files-0.3"
STORED = [f"models/{name}.npz" for name in made.MODELS]
STORED += [f"folders/{name}" for name in made.RUNS]
STORED += [f"finished/{name}" for name in made.FINISHED]


def printed_table(cli, command):
    return pd.read_csv(io.StringIO(cli(command).out))


@pytest.mark.notes("offsets? is estimated")
@pytest.mark.parametrize("path", STORED)
def test_a_model_opens_predicts_and_exports(cli, path):
    labelled = expected(path, "predict")
    predicted = printed_table(cli, f"predict {path} sites/north.csv {made.predict_flags(path)}")
    pd.testing.assert_frame_equal(predicted[labelled.columns], labelled)
    model = load(path, made.OWN_ASSIGNMENT.get(path))
    assert model.predict(labelled).tolist() == labelled.cluster.tolist()
    exported = printed_table(cli, f"export {path} --protocentroids")
    wanted = expected(path, "export")
    pd.testing.assert_frame_equal(exported[wanted.columns], wanted, rtol=1e-5)


@pytest.mark.parametrize("path", ["models/study.npz", "finished/study"])
def test_a_study_keeps_its_figures_and_its_other_sizes(cli, path):
    for table in ("profile", "sets", "clusters"):
        wanted = expected(path, table)
        found = printed_table(cli, f"export {path} --table {table}")
        pd.testing.assert_frame_equal(found[wanted.columns], wanted)
    assert load(path, sets=4).cluster_centers_.shape[0] == 4


@pytest.mark.slow
def test_run_folders_plot_and_report(cli):
    folders = [path for path in STORED if not path.startswith("models")]
    cli(["plot", *folders, "--out", "runs.svg"])
    assert "EachSite 2x2" in Path("runs.svg").read_text()
    cli(["report", *STORED])
    page = Path("report.html").read_text("utf-8")
    assert all(f"<h2>{Path(path).name}</h2>" in page for path in STORED)
    assert load("folders/persons").privacy_["unit"] == "person"


@pytest.mark.sampled(5)
@pytest.mark.notes("differ greatly", "lies mostly at", "over a tenth")
@pytest.mark.parametrize("name", made.RUNS)
def test_a_run_resumes(name):
    folder = f"folders/{name}"
    before = pd.read_csv(f"{folder}/rounds.csv")
    unbroken = expected(folder, "rounds")
    simulate(rounds=made.ROUNDS, out=folder, resume=True, **made.RUNS[name])
    after = pd.read_csv(f"{folder}/rounds.csv")
    pd.testing.assert_frame_equal(after.loc[: len(before) - 1, before.columns], before)
    assert set(unbroken) <= set(after)
    assert after.inertia.iloc[-1] == pytest.approx(unbroken.inertia.iloc[-1], rel=1e-4)


def test_a_run_for_persons_resumes_within_its_budget():
    def record():
        return json.loads(Path("folders/persons/privacy.json").read_text())

    earlier = record()["releases"]
    simulate(rounds=made.ROUNDS, out="folders/persons", resume=True, **made.RUNS["persons"])
    assert record()["releases"][: len(earlier)] == earlier
    assert record()["unit"] == "person"
    assert 19.9 < record()["epsilon_spent"] <= 20


@pytest.mark.slow
@pytest.mark.notes("differ greatly")
def test_a_study_runs_again_from_its_options(cli):
    cli("simulate --config finished/study/study.toml --out again")
    stored, again = (pd.read_csv(f"{folder}/sets.csv") for folder in ("finished/study", "again"))
    assert again.sets.tolist() == stored.sets.tolist()
    assert again.inertia.tolist() == pytest.approx(stored.inertia.tolist(), rel=0.002)


@pytest.mark.slow
def test_a_comparison_keeps_its_conditions_and_its_finished_runs(cli):
    cli("report comparison")
    page = Path("report.html").read_text("utf-8")
    assert "50% take part" in page and "an inertia of 9 a row" in page
    before = pd.read_csv("comparison/results.csv")
    cli("compare --config comparison/study.toml --out comparison --resume")
    after = pd.read_csv("comparison/results.csv")
    # The plug-in gets a round that scores its last step, and only a last round has a silhouette.
    assert after.method[after["round"] == 3].tolist() == ["RowByRow"] * 2
    before.loc[before.method == "RowByRow", "silhouette"] = np.nan
    kept = after.loc[after["round"] <= 2, before.columns].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept, before)  # the seconds too, so nothing ran again


@pytest.mark.notes("Expect noise", "Left out under --epsilon")
def test_site_files_are_the_sites_that_they_came_from():
    run = {"sets": 3, "rounds": 2, "missing": "mean", "epsilon": 50, "bounds": "bounds.csv"}
    ranges = "".join(f"{name},-5,30,\n" for name in ("mass", "width", "height", "depth"))
    Path("bounds.csv").write_text(f"column,low,high,levels\n{ranges}ward,,,east|west\n")
    read = {"label": "kind", "categorical": "ward", "person": "patient", "describe": "stay"}
    stored = simulate("site-files", **run, **read)
    original = simulate("sites", **run, **read)
    columns = ["inertia", "noisy_inertia", "nmi", "rows"]
    pd.testing.assert_frame_equal(stored[columns], original[columns])


def test_sparse_site_files_are_the_rows_that_they_came_from():
    stored = simulate("sparse-files", sets=3, rounds=2)
    original = simulate("counts.npz", clients=3, sets=3, rounds=2)
    pd.testing.assert_frame_equal(stored[["inertia", "rows"]], original[["inertia", "rows"]])


def test_a_site_keeps_its_budget_its_log_and_what_it_knows(cli, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(Path("state").absolute()))
    state = SiteState("north", SiteDemands())
    # Two runs at ε = 1, of which that for persons costs a row four times as much.
    assert state.rho_spent() == pytest.approx(5 * rho_for(1, 1e-6), rel=1e-3)
    assert state.rho_spent() == json.loads((state.folder / "ledger.json").read_text())["rho"]
    assert state.known_keys()["south"] == bytes(range(32))
    assert load_last_run(state, "a server") == ("a token", "a digest", True)
    lines = len(state.log.path.read_text().splitlines())
    printed = cli("site north --log").out
    assert f"The chain of {lines} lines holds" in printed
    assert printed.count("| greeting") == 3


@pytest.mark.notes("no key")
def test_an_invite_keeps_its_key_its_sites_and_its_bounds(cli):
    pytest.importorskip("opendp")
    run = {"features": "mass,height,depth", "epsilon": 2.0, "bounds": "given", "secure": True}
    sites = ["north", "south", "west"]
    bounds = [["mass", -5.0, 30.0], [None, -5.0, 25.0]]
    stored = write_invite_and_register(run, version=2, sites=sites, bounds=bounds)
    printed = cli("join invites/north.invite sites/north.csv --dry-run")
    assert "north offers 60 rows of mass, height, depth" in printed.out
    invite = Invite.load(Path("invites/north.invite"))
    assert (invite.run, invite.sites, invite.bounds) == (run, sites, bounds)
    terms = run_terms(Settings(**run))
    InviteRegister(Path("invites")).write_invites(
        sites, "localhost", 8443, terms, read_bounds("bounds.csv")
    )
    again = Invite.load(Path("invites/north.invite"))
    assert (again.key, again.authority, again.run) == (stored["key"], stored["authority"], run)


@pytest.mark.sampled(5)
@pytest.mark.notes(
    "differ greatly",
    "lies mostly at",
    "over a tenth",
    "Expect noise",
    "under 5 rows",
    "may be poor",
)
@pytest.mark.parametrize("name", made.SEEDED)
def test_a_seeded_run_is_no_worse(name):
    released = json.loads(Path("seeded.json").read_text())[name]
    found = made.seeded_results(made.SEEDED[name])
    # Dither sends that start to another minimum. test_files_0_2.py has it over many seeds.
    assert found["inertia"] <= (1.02 if name == "masked" else 1.002) * released["inertia"]
    assert found["bytes_down"] <= 1.02 * released["bytes_down"]
    assert found["bytes_up"] <= 1.02 * released["bytes_up"]
    assert 0 < found["trips"] <= math.floor(1.02 * released["trips"])
