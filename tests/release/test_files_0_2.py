"""What users stored with fedkr 0.2.0 still opens, and gives the answers that it gave then."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedkr import load
from fedkr.settings import Settings
from fedkr.storage.run_folder import RunFolder
from simulations import simulate
from simulations.deployment.credentials import (
    CertificateAuthority,
    new_node_key,
    private_pem,
    public_pem,
    write_secret,
)
from simulations.deployment.invites import Invite, InviteRegister
from simulations.deployment.serve.invited_sites import InvitedSite
from simulations.deployment.serve.record import ServeRecord
from simulations.deployment.terms import run_terms
from tests.release import make_files_0_2 as made
from tests.release.test_files import expected, skip_without_torch

FILES = "files-0.2"
STORED = [f"models/{name}.npz" for name in made.MODELS] + [f"folders/{name}" for name in made.RUNS]


@pytest.mark.notes("have missing values", "are latent")
@pytest.mark.parametrize("path", STORED)
def test_a_model_opens_predicts_and_exports(cli, path):
    skip_without_torch(path)
    labelled = expected(path, "predict")
    predicted = pd.read_csv(io.StringIO(cli(f"predict {path} sites").out))
    pd.testing.assert_frame_equal(predicted[labelled.columns], labelled)
    assert load(path).predict(labelled).tolist() == labelled.cluster.tolist()
    exported = pd.read_csv(io.StringIO(cli(f"export {path} --protocentroids").out))
    wanted = expected(path, "export")
    pd.testing.assert_frame_equal(exported[wanted.columns], wanted, rtol=1e-5)


def test_run_folders_plot_and_report(cli):
    pytest.importorskip("torch")
    folders = " ".join(f"folders/{name}" for name in made.RUNS)
    cli(f"plot {folders} --out runs.svg")
    assert "Momentum 4" in Path("runs.svg").read_text()
    cli(f"report {folders}")
    page = Path("report.html").read_text("utf-8")
    assert all(f"<h2>{name}</h2>" in page for name in made.RUNS)
    assert "What the budget went on" in page
    assert load("folders/private").privacy_["epsilon"] == 20


@pytest.mark.notes("have missing values", "This simulation draws", "No rows fall in")
@pytest.mark.parametrize("name", made.RUNS)
def test_a_run_resumes(name):
    skip_without_torch(name)
    folder = f"folders/{name}"
    before, unbroken = pd.read_csv(f"{folder}/rounds.csv"), expected(folder, "rounds")
    simulate(rounds=made.ROUNDS, out=folder, resume=True, **made.RUNS[name])
    after = pd.read_csv(f"{folder}/rounds.csv")
    pd.testing.assert_frame_equal(after.loc[: len(before) - 1, before.columns], before)
    assert set(unbroken) <= set(after)
    close = 0.01 if "deep" in name else 1e-4  # torch rounds differently on each processor
    assert after.inertia.iloc[-1] == pytest.approx(unbroken.inertia.iloc[-1], rel=close)


@pytest.mark.notes("This simulation draws")
def test_a_private_run_resumes_within_its_budget():
    def record():
        return json.loads(Path("folders/private/privacy.json").read_text())

    earlier = record()["releases"]
    simulate(rounds=made.ROUNDS, out="folders/private", resume=True, **made.RUNS["private"])
    assert record()["releases"][: len(earlier)] == earlier
    assert len(record()["releases"]) == len(earlier) + made.ROUNDS - made.STOPPED_AFTER
    assert 19.9 < record()["epsilon_spent"] <= 20


def test_a_comparison_keeps_its_question_and_resumes(cli):
    cli("report comparison")
    assert "bytes to the server" in Path("report.html").read_text("utf-8")
    before = pd.read_csv("comparison/results.csv")
    cli(f"compare {made.COMPARE} --codecs compact --rounds 3 --target 9 --out comparison --resume")
    after = pd.read_csv("comparison/results.csv")
    kept = after[after["round"] < 3].reset_index(drop=True)
    pd.testing.assert_frame_equal(kept[before.columns], before)
    assert after["round"].max() == 3


@pytest.mark.notes("have missing values")
def test_site_files_are_the_sites_that_they_came_from():
    stored = simulate("site-files", sets=4, missing="mean")
    read = simulate(sets=4, **made.TABLE)
    columns = ["inertia", "nmi", "rows"]
    pd.testing.assert_frame_equal(stored[columns], read[columns])


@pytest.mark.notes("no key")
def test_a_site_keeps_the_budget_that_it_has_spent(cli):
    assert "ε = 1 at δ = 1e-06" in cli("site north --state-dir state").err


def test_a_server_keeps_its_record():
    members = [InvitedSite(name, "") for name in ("north", "south")]
    record = ServeRecord(RunFolder("folders/masked"), members, resumes=True)
    assert record.token == json.loads(Path("folders/masked/serve.json").read_text())["token"]
    found = [(m.wire.down, m.wire.up, m.bytes_down, m.has_model) for m in members]
    assert found == [(900, 700, 500, True), (900, 700, 500, False)]


def write_invite_and_register(run, version=1, **terms):
    """As a release wrote them. Keys are made here, so that none is in the repository."""
    authority, key = CertificateAuthority.new(), new_node_key()
    invite = {"site": "north", "host": "localhost", "port": 8443, "run": run} | terms
    invite |= {"authority": authority.certificate, "key": private_pem(key)}
    register = {"key": private_pem(authority.key), "certificate": authority.certificate}
    register |= {"sites": {"north": public_pem(key)}}
    for path, kind, content in (
        ("invites/north.invite", "fedkr invite", {"format_version": version} | invite),
        ("invites/.server/register.json", "fedkr register", register),
    ):
        write_secret(Path(path), json.dumps({"format": kind, "format_version": 1} | content))
    return invite


@pytest.mark.notes("no key", "invite is from fedkr 0.2")
def test_an_invite_and_the_register_keep_their_keys(cli):
    run = {"label": "kind", "exclude": "ward,width", "secure": True, "sets": "2x2"}
    stored = write_invite_and_register(run)
    printed = cli("join invites/north.invite sites/north.csv --dry-run")
    assert "north offers 50 rows of mass, height, depth" in printed.out
    InviteRegister(Path("invites")).write_invites(
        ["north"], "localhost", 8443, run_terms(Settings(**run))
    )
    again = Invite.load(Path("invites/north.invite"))
    assert (again.key, again.authority, again.run) == (stored["key"], stored["authority"], run)


@pytest.mark.notes("This simulation draws", "under 5 rows", "covers only some", "Expect noise")
@pytest.mark.parametrize("name", made.SEEDED)
def test_a_seeded_run_is_no_worse(name):
    released = json.loads(Path("seeded.json").read_text())[name]
    found = made.seeded_results(made.SEEDED[name])
    if name == "exact-sampled":  # the release scored only the 1,347 rows that had not dropped out
        released["inertia"] *= 1797 / 1347
    # Dither sends that start to another minimum, and those lie 0.65% apart. See the next test.
    assert found["inertia"] <= (1.02 if name == "masked" else 1.002) * released["inertia"]
    assert found["bytes_down"] <= 1.02 * released["bytes_down"]
    assert found["bytes_up"] <= 1.02 * released["bytes_up"]


@pytest.mark.slow
@pytest.mark.notes("under 5 rows", "may be poor")
def test_a_masked_run_is_no_worse_over_many_seeds():
    found = [made.seeded_results(made.SEEDED["masked"] | {"seed": seed}) for seed in range(52)]
    assert np.mean([own["inertia"] for own in found]) <= 1.005 * 5165.6  # that of 0.3.0
