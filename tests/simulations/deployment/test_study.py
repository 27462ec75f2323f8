"""A whole study with one `serve` and one `join` for each site, and the sites' consent to it."""

from pathlib import Path

import pandas as pd
import pytest

import fedkr
from clients.site.demands import check_read_options
from fedkr import FedkrError
from fedkr.protocol.body import BadMessage
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from simulations.deployment.flower import parcels
from simulations.deployment.terms import allows_profile, check_within_invite
from tests.cheating import Sites, honest_requests
from tests.support import RealSites, as_sites, blobs, federate


@pytest.mark.servers
def test_sites_join_once_and_each_gets_every_size_and_its_own_report(commands, site_files):
    study = "--sets 5..6 --stability 2 --exclude patient --label kind --describe f"
    place = f"--port {commands.port} --sites north,south,west --out run"
    server = commands.start("server", f"serve {place} {study}")
    commands.wait_until(Path("invites/west.invite").exists)
    lines = {n: f"join invites/{n}.invite sites/{n}.csv --out {n}.csv" for n in site_files}
    sites = [commands.start(name, line) for name, line in lines.items()]
    assert commands.exit_codes(server, *sites) == [0] * 4, commands.logs()

    pooled = pd.concat(pd.read_csv(f"sites/{name}.csv") for name in site_files)
    profile = pd.read_csv("run/sizes/5/profile.csv").set_index(["cluster", "column"])
    assert profile.loc[("all", "f"), "mean"].item() == pytest.approx(pooled.f.mean())
    assert len(set(fedkr.load("north.model.npz", sets=5).predict(pooled))) == 5
    page = Path("north.report.html").read_text("utf-8")
    assert "900 rows at 3 sites" in page and "How stable" in page and "south" not in page
    assert "Step 4 of 6: refitting" in commands.log("server")
    said = commands.log("north")
    assert said.index("2 resamples") < said.index("Connected") < said.index("Step ")
    assert commands.log("server").count("has joined") == 3


def test_an_invite_covers_no_more_than_it_says():
    plain, study = Settings(sets=3), Settings(sets="2..4", stability=5, profile="auto")
    assert not allows_profile(plain, study) and allows_profile(study, plain)
    check_within_invite(study, Settings(sets="2..8", stability=2, profile="auto"))
    for more in ({"sets": "2..4"}, {"stability": 5}, {"describe": "stay"}):
        with pytest.raises(FedkrError, match=f"--{next(iter(more))}"):
            check_within_invite(plain, Settings(**{"sets": 3} | more))


@pytest.mark.notes("There is no profile")
@pytest.mark.parametrize("agreeing", [2, 3])
def test_there_is_a_profile_only_if_every_real_site_has_agreed(agreeing):
    x = blobs(90)[0]
    sites = as_sites(x[:30], x[30:60], x[60:])
    configs = {site.name: {"allow-profile": True} for site in sites[:agreeing]}
    options = {"sets": 2, "rounds": 2, "profile": "on", "secure": True, "out": "run"}
    federate(sites, grid=lambda *given: RealSites(*given, configs=configs), **options)
    study = SavedModel.load("run").study
    assert (bool(study.result_for().profile), bool(study.left_out)) == (agreeing == 3, agreeing < 3)


def test_a_parcel_comes_back_whole_or_is_refused():
    parts = [b"", b"poll", bytes(70_000)]
    packed = parcels.pack(parts).SerializeToString()
    assert parcels.unpack(packed) == parts
    too_much = (parcels.pack(own) for own in ([bytes(parcels.MAX_PARCEL_BYTES)], [b""] * 17))
    for damaged in (b"", packed[:-2], b"\xff" * 9, *too_much):
        with pytest.raises(BadMessage):
            parcels.unpack(damaged)


@pytest.mark.slow
def test_without_consent_a_site_answers_no_question_of_the_profile():
    x, options = blobs(90)[0], {"sets": "2..3", "rounds": 2, "secure": True}
    tables = as_sites(x[:30], x[30:60], x[60:])
    declining, answered = Sites(tables, **options), {}
    for body in honest_requests(tables, profile="on", **options):
        answered[body["ask"]] = not declining.ask(body)[0].has_error()
    assert {kind for kind in answered if not answered[kind]} == {
        *("SiteShares", "MapSpread", "ColumnSpread", "PooledColumns"),
        *("FurtherLevels", "ProfileSums", "Ranks"),
    }


def test_a_node_that_chooses_its_columns_describes_no_other():
    with pytest.raises(FedkrError, match="name those to describe"):
        check_read_options({"exclude": "hiv"}, Settings(describe="hiv"))
