"""What `serve` and `join` settle before any connection."""

import stat
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Message

from fedkr import FedkrError, load
from fedkr.data.sites.bounds import read_bounds
from fedkr.errors import FedkrWarning
from fedkr.privacy.accounting import rho_for
from fedkr.protocol.body import to_records
from fedkr.protocol.flower_internals import server_identity
from fedkr.settings import ReadSettings, Settings
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder
from simulations import simulate
from simulations.cli.commands import serve
from simulations.deployment.invites import Invite, InviteRegister
from simulations.deployment.join.offered_columns import read_offered_table, site_read_settings
from simulations.deployment.join.site import JoiningSite
from simulations.deployment.join.worker import make_message_handler
from simulations.deployment.model_transfer import pack_model, unpack_model
from simulations.deployment.serve import server
from simulations.deployment.terms import check_within_invite, run_terms
from simulations.options import JoinOptions, ServeOptions

pytestmark = pytest.mark.usefixtures("shared_searches")


def invite(sites=("north",), **run):
    bounds = read_bounds("0:1") if "bounds" in run else None
    InviteRegister(Path("invites")).write_invites(
        list(sites), "localhost", 1, run_terms(Settings(**run)), bounds
    )
    return Invite.load(Path(f"invites/{sites[-1]}.invite"))


def offer(path, own, run):
    return read_offered_table(
        Path(path), site_read_settings(own, ReadSettings(**run)), ReadSettings(**run), 2
    )


def test_invites_are_private_and_outlast_a_restart(cli):
    first = invite(sets=3)
    for path in [Path("invites"), *Path("invites").rglob("*")]:
        assert path.suffix == ".lock" or not stat.S_IMODE(path.stat().st_mode) & 0o077, path
    assert first.key.splitlines()[1] not in Path("invites/.server/register.json").read_text()
    again = invite(sets=4)
    assert (again.key, again.authority, again.run) == (first.key, first.authority, {"sets": "4"})
    keys = InviteRegister(Path("invites")).public_keys()
    Path("invites/north.invite").unlink()
    with pytest.warns(FedkrWarning, match="still work"):
        invite(("north", "south"))
    assert InviteRegister(Path("invites")).public_keys()["north"] == keys["north"]
    cli("withdraw invites/north.invite")
    assert invite().key != first.key


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_invite_as_an_editor_saves_it(encoding):
    first = invite()
    text = Path("invites/north.invite").read_text().replace("\n", "\r\n")
    (copy := Path("copy")).write_bytes(text.encode(encoding))
    copy.chmod(0o644)
    with pytest.warns(FedkrWarning, match="Others could read"):
        assert Invite.load(copy) == first
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600
    for damage in (text[:200], text.replace("localhost", "a/b?"), text.replace("PRIVATE", "")):
        copy.write_text(damage)
        with pytest.raises(FedkrError, match="invite"):
            Invite.load(copy)


def test_an_invite_holds_no_path_of_the_servers():
    run = invite(out="/secret/run", epsilon=1, bounds="/secret/bounds.csv").run
    assert "secret" not in str(run) + str(invite(strategy="/secret/own.py:Own").run)


@pytest.mark.parametrize(
    ("own", "run", "columns", "labelled"),
    [
        ({}, {"exclude": "patient", "label": "kind"}, "abcdef", True),
        ({"exclude": "patient,a"}, {"exclude": "b,kind"}, "cdef", False),
        ({"exclude": "patient,kind"}, {"label": "Patient"}, "abcdef", False),
        ({"exclude": "patient,kind"}, {"label": "7"}, "abcdef", False),
        ({"exclude": "7,8"}, {"label": "patient"}, "abcdef", False),
        ({"exclude": "7,8"}, {"label": "07"}, "abcdef", False),
        ({"exclude": "patient"}, {"features": "1,b", "categorical": "7"}, "ab", False),
        ({"features": "a,b"}, {"features": "b", "label": "kind"}, "b", False),
        ({"features": "a,b"}, {"categorical": "patient,kind", "group": "kind"}, "ab", False),
        ({"features": "a,b", "label": "kind"}, {"label": "patient"}, "ab", True),
        ({"features": "a,b"}, {"skip_rows": 5, "header": "yes", "writers": 1}, "ab", False),
    ],
)
def test_a_run_gets_only_the_columns_that_the_site_offers(site_files, own, run, columns, labelled):
    table = offer("sites/north.csv", own, run)
    assert ("".join(table.columns), len(table.x), table.writers) == (columns, 300, None)
    assert (table.y is not None) == labelled
    assert not labelled or len(np.unique(table.y)) == 6


def test_a_runs_names_cannot_make_a_row_the_header():
    rows = "".join(f"w{n},x{n},y{n}\n" for n in range(9))
    Path("own.csv").write_text("ward,bed,side\n" + rows)
    with pytest.raises(FedkrError):
        offer("own.csv", {}, {"categorical": "w2,x2,y2"})


def test_no_spelling_reaches_a_column_that_is_not_offered():
    rows = "".join(f"Patient {n},{n % 3},{n * n},1{n}\n" for n in range(8))
    Path("own.csv").write_text('"Name, first",a,income,"income, net"\n' + rows)
    own = {"exclude": "Name, first,income"}
    table = offer("own.csv", own, {"label": "Name, first", "exclude": "net"})
    assert (table.y, table.columns) == (None, ("a", "income, net"))
    with pytest.raises(FedkrError, match="does not offer"):
        offer("own.csv", own, {"features": "a,3"})


def test_a_label_of_the_runs_choice_is_named_and_keeps_the_floor(site_files, cli):
    assert set(offer("sites/north.csv", {}, {"label": "patient"}).y) == {"(rare)"}
    invite(exclude="patient", label="kind")
    printed = cli("join invites/north.invite sites/north.csv --dry-run").out
    assert "300 rows of a, b, c, d, e, f, with 6 classes in the label 'kind'" in printed
    assert "for this site alone" in printed


@pytest.mark.notes("no key", "outside the bounds")
def test_one_join_agrees_to_one_runs_epsilon(site_files):
    pytest.importorskip("opendp")
    own = invite(exclude="patient,kind", epsilon=1, bounds="0:1")
    site = JoiningSite(own, Path("sites/north.csv"), JoinOptions(), {})
    site.state.spend(0.6 * rho_for(1, 1e-6))  # in a run that the server has then thrown away
    answer = make_message_handler(site.make_worker_config(own.run))
    with server_identity(1):
        reply = answer(Message(to_records({"rho": rho_for(1, 1e-6)}), 5, "query"))
    assert "agreed to one run's --epsilon" in reply.error.reason


@pytest.mark.notes("no key")
@pytest.mark.parametrize(
    ("run", "flags", "cause"),
    [
        ({}, "", "'patient'"),
        ({"features": "a,kind"}, "--features a,b", "asks for the column 'kind'"),
        ({"features": "a,kind"}, "--label kind", "asks for the column 'kind'"),
        ({}, "--exclude patient --require-secure", "This site takes part only under --secure"),
        ({"epsilon": 2, "bounds": "0:1"}, "--exclude patient --max-epsilon 1", "caps ε at 1"),
        ({"strategy": "own.py:Own"}, "--exclude patient", "does not allow the strategy Own"),
        ({}, "--exclude patient --out sites/north.csv", "would replace"),
        ({}, "--exclude patient --out sites", "can't be written"),
    ],
)
def test_join_refuses_before_it_connects(site_files, cli, run, flags, cause, monkeypatch):
    monkeypatch.delattr("simulations.deployment.join.site.ServerConnection")
    invite(**run)
    assert cause in cli(f"join invites/north.invite sites/north.csv {flags}", 1).err


@pytest.mark.parametrize(
    "change",
    [
        {"epsilon": 2.0},
        {"epsilon": None, "bounds": None, "secure": True},
        {"delta": 1e-3},
        {"colluding": 0},
        {"allow_missing": True},
        {"min_cluster_size": 1},
        {"exclude": None},
        {"label": "patient"},
        {"scale": "max"},
        {"batch_size": 1},
    ],
)
def test_a_run_may_not_be_weaker_than_its_invite(change):
    invited = {"epsilon": 1, "bounds": "0:1", "exclude": "patient"}
    check_within_invite(Settings(**invited), Settings(**invited | {"epsilon": 0.5, "sets": 7}))
    with pytest.raises(FedkrError, match="no longer what the invite says"):
        check_within_invite(Settings(**invited), Settings(**invited | change))


def test_a_finished_run_is_not_mistaken_for_a_new_one(site_files, cli):
    run = {"exclude": "patient,kind", "sets": 3, "rounds": 200, "tol": 1e-4}
    played = len(simulate("sites", out="run", **run))
    flags = "serve --out run --no-secure --exclude patient,kind --sets 3 --sites north,south,west"
    assert "is with north, south, west" in cli(f"{flags},east", 1).err
    for rounds, finished in ((None, True), (played, True), (played + 1, False)):
        own = ServeOptions(sites="north,south,west", out="run", rounds=rounds)
        settings = serve._make_settings(own, False, {"exclude": "patient,kind", "sets": 3})
        RunFolder("run").check_usable(settings)
        assert server._is_finished(own, RunFolder("run"), settings) == finished


@pytest.mark.parametrize("change", [{"min_published": 11}, {"stability": 3}, {"profile": "off"}])
def test_a_finished_run_refuses_another_study(site_files, change):
    run = {"exclude": "patient,kind", "sets": 3}
    simulate("sites", out="run", rounds=2, **run)
    own = ServeOptions(sites="north,south,west", out="run")
    server._check_same_study(RunFolder("run"), serve._make_settings(own, False, dict(run)))
    with pytest.raises(FedkrError, match="has ended, so another --"):
        server._check_same_study(RunFolder("run"), serve._make_settings(own, False, run | change))


@pytest.mark.notes("Masks need 3")
def test_the_defaults_of_serve():
    def settings(sites, secure=None, rounds=None, **options):
        return serve._make_settings(ServeOptions(sites=sites, rounds=rounds), secure, options)

    assert [settings(*given).secure for given in (("a,b",), ("a,b,c",), ("a,b,c", False))] == [
        False,
        True,
        False,
    ]
    assert [(own.rounds, own.tol) for own in (settings("a"), settings("a", rounds=7))] == [
        (200, 1e-4),
        (7, 0),
    ]
    assert (
        settings("a").resolved_scale,
        settings("a,b,c", epsilon=1, bounds="0:1").auto_rounds,
    ) == (
        "none",
        True,
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "needs the sites' names"),
        ("--sites a,../b", "can't name a site"),
        ("--sites a,A", "twice"),
        ("--sites a --host here:80", "with no port"),
        ("--sites a --data digits", "each site reads its own file"),
        ("--sites a --skip-rows 2", "fedkr join"),
        ("--sites a,b,c --strategy fkm", "Or pass --no-secure"),
        ("--sites a,b --secure", "at least 3 sites"),
        ("--sites a,b,c --no-secure --epsilon 1 --bounds 0:1", "needs masks"),
    ],
)
def test_serve_refuses_before_it_listens(cli, flags, cause, monkeypatch):
    monkeypatch.delattr(serve, "serve")
    assert cause in cli(f"serve {flags}", 1).err


@pytest.mark.notes("under 5 rows")
@pytest.mark.parametrize(
    "options", [{"codec": "compact"}, {"aggregator": "product"}, {"strategy": "kfed"}]
)
def test_the_sites_get_the_run_folders_model(site_files, options):
    simulate(
        "sites",
        exclude="patient",
        categorical="kind",
        scale="standard",
        sets="3x2",
        rounds=2,
        min_cluster_size=1,  # beside withheld rows, the sites' copy is moved
        out="run",
        **options,
    )
    codec = options.get("codec", "float32")
    unpack_model(data := pack_model(RunFolder("run"), codec), codec).save("copy.npz")
    np.testing.assert_array_equal(load("copy.npz").cluster_centers_, load("run").cluster_centers_)
    assert SavedModel.load("copy.npz").schema == SavedModel.load("run").schema
    with pytest.raises(FedkrError, match="damaged"):
        unpack_model(data[:-3], codec)
