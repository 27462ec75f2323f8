"""`join` holds a server to the invite. The node runs here, and the test is its server."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from flwr.app import Message

from fedkr import FedkrError
from fedkr.core.scaling import Scaling
from fedkr.data.sites.bounds import read_bounds
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.keys import generate_exchange_keys
from fedkr.privacy.masks import neighbour_positions
from fedkr.protocol.body import read_body, to_records
from fedkr.protocol.faults import Fault
from fedkr.protocol.flower_internals import server_identity, set_message_id
from fedkr.protocol.handshake import Hello, Setup
from fedkr.protocol.roster import Roster
from fedkr.queries.private_release import Private
from fedkr.queries.private_start import Headcount
from fedkr.queries.request import Request
from fedkr.settings import Settings
from simulations.deployment.invites import Invite, InviteRegister
from simulations.deployment.join import key_check
from simulations.deployment.join.key_check import KeyCheck
from simulations.deployment.join.server_connection import RemoteRunState
from simulations.deployment.join.site import JoiningSite
from simulations.deployment.join.worker import make_message_handler
from simulations.deployment.terms import check_within_invite, run_terms
from simulations.options import JoinOptions

pytestmark = pytest.mark.notes("no key")

pytest.importorskip("opendp")
NAMES, RHO = ["east", "north", "south", "west"], rho_for(1, 1e-6)
JOIN = "join invites/north.invite sites/north.csv --dry-run"
KEYS = {}


@pytest.fixture(autouse=True)
def quick(site_files, monkeypatch):
    monkeypatch.setattr(key_check, "_VERDICT_WAIT_SECONDS", 0)


def invite(**more):
    run = Settings(**{"exclude": "patient,kind", "epsilon": 1, "bounds": "-9:9"} | more)
    bounds = read_bounds(run.bounds) if run.bounds else None
    InviteRegister(Path("invites")).write_invites(NAMES, "localhost", 1, run_terms(run), bounds)
    return Invite.load(Path("invites/north.invite"))


def as_version_1():
    path = Path("invites/north.invite")
    stored = {k: v for k, v in json.loads(path.read_text()).items() if k not in ("sites", "bounds")}
    path.write_text(json.dumps(stored | {"format_version": 1}))
    return Invite.load(path)


class Join:
    def __init__(self, invited, data="sites/north.csv", **options):
        self.site = JoiningSite(invited, Path(data), JoinOptions(**options), {})
        self.scratch = f"scratch-{id(self)}-{len(list(Path().glob('scratch*')))}"
        self.keys = KeyCheck(self.scratch)

    def enter(self, token="one"):
        """The server has a run by this name, and the node starts."""
        self.run = self.site._agree_to_run(
            RemoteRunState(self.site.invite.run, token, False, False, "")
        )
        self._answer = make_message_handler(
            self.site.make_worker_config(self.run.config, self.scratch)
        )
        return self

    def send(self, kind, body):
        with server_identity(1):
            message = Message(to_records(body), 5, kind)
            set_message_id(message, message.object_id)
            return self._answer(message)

    def count(self, share=0.01, names=NAMES, bound=9.0, **columns):
        """Greet the site and ask for its rows, with made-up keys for the other sites."""
        hello = Hello.from_body(read_body(self.send("query", {"rho": 0.0}).content))
        for name in names:
            KEYS.setdefault(name, generate_exchange_keys(name, Ed25519PrivateKey.generate())[1])
        keys = [hello.keys if name == "north" else KEYS[name] for name in sorted(names)]
        place = keys.index(hello.keys)
        near = [keys[at] for at in neighbour_positions(place, len(keys), 1)]
        roster = Roster(len(keys), place, near, [], {own.name: own.identity for own in keys})
        bounds = np.outer([-1, 1], np.ones(hello.schema.width) * bound)
        setup = Setup(Scaling(), replace(hello.schema, **columns), bounds)
        query = Private(Headcount(), share * RHO, 1000, 0)
        body = Request(0, setup=setup, query=query, serial=1, roster=roster).to_body()
        reply = self.send("train.start", body)
        if reply.has_error() and reply.error.code == Fault.UNCONFIRMED:
            assert not self.keys.declined
            self.keys.show_and_confirm(self.site.state, self.site.options.confirm_keys)
            reply = self.send("train.start", body)
        return reply.error.reason if reply.has_error() else "answered"


def test_a_site_refuses_any_other_roster_or_bounds_than_its_invites():
    join = Join(invite()).enter()
    made_up = [*NAMES, *(f"ghost{at}" for at in range(200))]
    assert "invited with 4 sites, and refuses a roster of 204 with ghost0" in join.count(
        names=made_up
    )
    assert "with x" in join.count(names=[*NAMES[:3], "x"])
    assert "without west" in join.count(names=NAMES[:3])
    assert "other --bounds" in join.count(bound=8.0)
    assert join.site.state.rho_spent() == 0
    assert join.count() == "answered"


def test_some_of_the_sites_will_do_only_where_the_invite_allows_it():
    join = Join(invite(allow_missing=True)).enter()
    assert [join.count(names=names) for names in (NAMES, NAMES[:3])] == ["answered"] * 2
    assert "with x" in join.count(names=[*NAMES[:3], "x"])


def test_join_shows_the_sites_the_bounds_and_what_it_trusts(cli):
    invite()
    shown = cli(JOIN).out
    assert "The sites are east, north, south, west." in shown
    assert "clipped to the bounds: -9 to 9" in shown
    assert "trusts the server to pass on the other sites' keys" in shown
    assert "trusts the server" not in cli(f"{JOIN} --confirm-keys").out
    Path("pins").write_text("".join(cli(f"site {name}").out for name in NAMES))
    assert "keys are pinned" in cli(f"{JOIN} --pinned-keys pins").out
    Path("pins").write_text("".join(cli(f"site {name}").out for name in NAMES[:3]))
    assert "differ in west" in cli(f"{JOIN} --pinned-keys pins", 1).err


@pytest.mark.notes("invite is from fedkr 0.2")
def test_an_invite_of_version_1_works_and_says_what_it_lacks(cli):
    invite()
    join = Join(as_version_1()).enter()
    assert "does not name the sites or hold the bounds" in cli(JOIN).err
    assert "would not make" in join.count(names=["north", *map(str, range(1000))])
    assert join.count(names=["north", "a", "b"], bound=3.0) == "answered"


@pytest.mark.parametrize("damage", [{"sites": None}, {"bounds": None}, {"bounds": [[None, 1, 0]]}])
def test_an_invite_of_version_2_needs_its_terms(damage):
    invite()
    path = Path("invites/north.invite")
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(FedkrError, match="damaged invite"):
        Invite.load(path)


@pytest.mark.parametrize(("typed", "accepted"), [("Yes\n", 1), ("?\nno\n", 0), ("", 0)])
def test_a_site_can_wait_for_a_yes(typed, accepted, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    join = Join(invite(), confirm_keys=True).enter()
    assert (join.count() == "answered", join.site.state.rho_spent() > 0) == (accepted, accepted)
    assert "The keys of east, north, south, west have the fingerprint" in capsys.readouterr().out


def test_a_key_cannot_change_once_it_is_shown_and_a_later_join_warns():
    join = Join(invite()).enter()
    assert join.count() == "answered"
    del KEYS["west"]
    assert "key for west that is not the one that it has shown" in join.enter().count()
    with pytest.warns(match="The key of west has changed"):
        assert Join(join.site.invite).enter().count() == "answered"


def test_a_run_keeps_its_ceiling_when_join_is_started_again():
    own = invite()
    assert Join(own).enter().count(0.6) == "answered"
    again = Join(own).enter()
    assert (
        "Finishing its last run takes that to ε = 1, and a further one to"
        in again.site.consent_summary
    )
    assert "more than the run's own --epsilon" in again.count(0.6)
    assert again.count(0.4) == "answered"


@pytest.mark.notes("a further run")
def test_one_join_spends_one_epsilon_however_many_runs_and_two_joins_each_their_own():
    first, second = Join(own := invite()), Join(own)
    assert first.enter("one").count(0.6) == "answered"
    with pytest.warns(match="further run takes that to ε = 1.2"):
        assert "agreed to one run's --epsilon" in first.enter("two").count(0.6)
    assert second.enter("three").count(1.0) == "answered"


def test_a_dry_run_fails_where_the_run_would(cli):
    join = Join(invite()).enter()
    assert join.count(0.9) == "answered"
    cli(f"{JOIN} --max-epsilon 1")  # the run can be finished
    join.site._record_run_end(join.run)
    assert "It has spent 0.9" in cli(f"{JOIN} --max-epsilon 1", 1).err
    assert "A further run takes that to ε = 1.4" in cli(JOIN).out
    Path(".state/fedkr/site-north/ledger.json").write_text("{")
    assert "damaged" in cli(JOIN, 1).err


def test_a_dry_run_finds_a_column_without_bounds(cli):
    Path("bounds.csv").write_text("column,low,high\n" + "".join(f"{c},0,1\n" for c in "abcde"))
    invite(bounds="bounds.csv")
    assert "no bounds for 'f'" in cli(JOIN, 1).err


@pytest.mark.parametrize("invited", [{}, {"secure": True}])
def test_going_over_to_noise_needs_a_new_invite(invited):
    with pytest.raises(FedkrError, match="--epsilon.* is no longer what the invite says"):
        check_within_invite(Settings(**invited), Settings(epsilon=1e6, delta=0.1, bounds="0:1"))


@pytest.mark.notes("protects each row")
def test_join_warns_that_a_row_is_no_person(cli):
    invite(exclude="patient", group="kind")
    assert "protects each row, and not a person" in cli(JOIN).err


def test_counts_of_one_are_disclosed_even_without_tables(cli):
    invite(epsilon=None, bounds=None, secure=True, score="inertia")
    assert "even if just one" in cli(JOIN).out


@pytest.mark.notes("invite is from fedkr 0.2")
def test_without_names_in_the_invite_the_first_roster_still_binds():
    invite()
    join = Join(as_version_1()).enter()
    assert join.count() == "answered"
    assert "without west" in join.count(names=NAMES[:3])


def test_columns_without_names_keep_their_own_bounds():
    np.save("own.npy", np.zeros((9, 2)))
    Path("bounds.csv").write_text("column,low,high\n1,-1,1\n2,-9,9\n")
    join = Join(invite(exclude=None, bounds="bounds.csv"), "own.npy").enter()
    assert "other --bounds" in join.count(bound=[9, 1], positions=(2, 1))
    assert join.count(bound=[1, 9]) == "answered"


def test_whatever_is_turned_down_is_logged_and_joins_are_told_apart(cli):
    np.save("own.npy", np.zeros((9, 6)))
    first = Join(own := invite(exclude=None), "own.npy").enter()
    assert first.send("query.other", {}).has_error()
    assert first.count() == "answered"
    np.save("other.npy", np.zeros((11, 6)))
    second = Join(own, "other.npy").enter()
    assert (second.count(), first.count()) == ("answered", "answered")
    whole = cli("site north --log").out
    assert [part.count("| Headcount") for part in whole.split("11 rows")] == [2, 1]
    listed = "".join(line for line in whole.splitlines() if "| refused: " in line)
    assert (listed.count("no such request"), listed.count("waits for its user")) == (1, 2)


@pytest.mark.notes("The chain of")
def test_join_tells_of_a_log_that_was_changed(cli):
    assert Join(invite()).enter().count() == "answered"
    Path(".state/fedkr/site-north/log.jsonl").write_text("")
    assert "is broken" in cli(JOIN).err


@pytest.mark.notes("outside the bounds")
def test_a_dry_run_names_columns_in_other_units_than_their_bounds(cli):
    invite()
    assert "outside the bounds" not in cli(JOIN).err
    invite(bounds="100:200")
    assert "Many values lie outside the bounds, and are clipped" in cli(JOIN).err


@pytest.mark.parametrize(
    ("options", "opening"),
    [
        (
            {"secure": True},
            "Masks hide which site gave what. They don't make the results anonymous",
        ),
        ({}, "This run has no masks"),
        ({"epsilon": 1, "bounds": "-9:9"}, "Masks hide which site gave what"),
    ],
)
def test_the_screen_opens_with_what_protects_a_person(options, opening):
    invited = invite(**{"epsilon": None, "bounds": None} | options)
    first = Join(invited).site.consent_summary.splitlines()[0]
    assert first.startswith(opening)
    assert ("Only --epsilon protects a person" in first) == ("epsilon" not in options)


def test_it_says_which_counts_a_centre_gives_away():
    invited = invite(epsilon=None, bounds=None, exclude="patient", categorical="kind", secure=True)
    assert "gives away the counts of kind" in Join(invited).site.consent_summary


def test_a_run_may_raise_what_is_published_but_not_lower_it():
    check_within_invite(Settings(), Settings(min_published=5))
    for lower in (Settings(), Settings(min_published=4)):
        with pytest.raises(FedkrError, match="--min-published is no longer"):
            check_within_invite(Settings(min_published=5), lower)
