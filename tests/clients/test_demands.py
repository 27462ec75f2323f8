"""A real site keeps its demands, whatever the server asks."""

import json
import stat
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from clients.site.demands import check_read_options
from fedkr import FedkrError
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.pinned_keys import read_pins
from fedkr.protocol.body import read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.queries.masked_handshake import Fingerprint, Moments, Peak, Words
from fedkr.queries.scores import Scores
from fedkr.settings import Settings
from strategies.server import loop
from tests.support import RealSites, as_sites, blobs, federate

pytestmark = pytest.mark.notes("Expect noise")

SITES = as_sites(*np.split(blobs(400)[0], 4))
SECURE = {"sets": 2, "rounds": 2, "secure": True}
PRIVATE = SECURE | {"epsilon": 1, "bounds": "-9:9"}
LEDGER = Path(".state/fedkr/site-site-0/ledger.json")


def run(config, options, cheat=None, sites=SITES):
    """The first site has that config. `cheat` changes the body of each message to it."""
    if options.get("epsilon"):
        pytest.importorskip("opendp")

    class Cheating(RealSites):
        def deliver(self, sent):
            if cheat and sent.metadata.dst_node_id == self.nodes[0]:
                cheat(sent.content["fedkr"])
            return super().deliver(sent)

    return federate(sites, grid=partial(Cheating, configs={"site-0": config}), **options)


@pytest.mark.parametrize(
    ("config", "options", "reason"),
    [
        ({"require-secure": True}, {"sets": 2}, "only under --secure"),
        ({"pinned-keys": "pins"}, {"sets": 2}, "only under --secure"),
        ({"max-epsilon": 2}, SECURE, "only under --epsilon"),
        ({"max-epsilon": 0.5}, PRIVATE, "caps ε at 0.5"),
        ({"max-epsilon": 1}, PRIVATE | {"delta": 0.01}, "caps ε at 1"),
        ({"min-colluding": 2}, SECURE, "--colluding of at least 2"),
        ({"require-secure": True}, SECURE | {"allow_missing": True}, "refuses --allow-missing"),
        ({"min-cluster-size": 5}, PRIVATE, "min-cluster-size of 5"),
        ({"max_epsilon": 1}, SECURE, "Write max-epsilon"),
        ({"Person": "id"}, SECURE, "Write person"),
        ({"eps": 1}, SECURE, "The demands are"),
        ({"min-cluster-sise": 9}, SECURE, "Write min-cluster-size"),
        ({"max-delta": 1e-9}, PRIVATE, "needs max-epsilon"),
        ({}, SECURE | {"skip_rows": 7, "header": "yes"}, "the run sets header, skip-rows"),
        ({}, PRIVATE | {"na": "30822"}, "the run sets na"),
        ({"name": "site-1"}, SECURE, "Several sites are called site-1"),
        ({"secure": True}, {"sets": 2}, "Write require-secure"),
        ({"require-secure": "yes"}, {"sets": 2}, "true or false"),
    ],
)
def test_a_run_below_the_demands_is_refused(config, options, reason):
    with pytest.raises(FedkrError, match=reason):
        run(config, options)
    assert not LEDGER.exists()


def test_the_budget_is_kept_across_runs(cli):
    config = {"max-epsilon": 1.5, "min-cluster-size": 5}
    first, second = (run(config, PRIVATE)[0] for _ in "ab")
    assert first[-1]["inertia"] != second[-1]["inertia"]  # the seed fixes no real site's noise
    assert json.loads(LEDGER.read_text())["rho"] == pytest.approx(2 * rho_for(1, 1e-6), rel=1e-3)
    assert "ε = 1.4" in cli("site site-0").err
    with pytest.raises(FedkrError, match="has spent 1.4"):
        run(config, PRIVATE)
    # A server that hides its plans is stopped at the cap.
    with pytest.raises(FedkrError, match="needs every site.*caps ε at 1.5"):
        run(config, PRIVATE, lambda body: "rho" in body and body.update(rho=0.0))
    assert json.loads(LEDGER.read_text())["rho"] <= rho_for(1.5, 1e-6)
    assert {
        stat.S_IMODE(LEDGER.with_name(n).stat().st_mode) for n in ("ledger.json", "identity.key")
    } == {0o600}
    LEDGER.write_text("{")
    with pytest.raises(FedkrError, match="own log"):
        run(config, PRIVATE)


def test_new_keys_bring_no_new_budget():
    grid = run({}, PRIVATE)[1]
    with server_identity(1), pytest.raises(FedkrError, match="more than the run's own"):
        loop.run(grid, grid._settings)


def asks(question):
    def cheat(body):
        if "ask" in body:
            for key in [key for key in body if key.startswith("ask.")]:
                del body[key]
            body.update(ask=type(question).__name__, **question.to_body("ask."))

    return cheat


@pytest.mark.parametrize(
    ("cheat", "reason"),
    [
        *(
            (asks(q), "no exact figure")
            for q in (Fingerprint(), Moments(), Peak(0, 1), Words(32, 1), Scores())
        ),
        (lambda b: "ask" in b and b.update(scores="Scores"), "no exact figure"),
        (lambda b: "ask" in b and b.update({"ask.1": 1.0}), "more than the run's own"),
        (lambda b: "ask" in b and b.update(roster=2), "roster of 2"),
        (
            lambda b: "ask" in b and b.update(neighbours=b["neighbours"][:1], keys=b["keys"][:1]),
            "its neighbours",
        ),
        (lambda b: "ask" in b and b.update(keys=b["keys"][::-1]), "signature is wrong"),
        (
            lambda b: (
                "ask" in b and b.update(neighbours=b["neighbours"][:1] * 3, keys=b["keys"][:1] * 3)
            ),
            "twice",
        ),
        (lambda b: "ask" in b and b.update(absent=["site-9"]), "without some of the sites"),
        (lambda b: b.get("serial") == 2 and b.update(serial=1), "no second answer"),
    ],
)
def test_a_cheating_server_is_refused(cheat, reason):
    with pytest.raises(FedkrError, match=reason):
        run({}, PRIVATE, cheat)


def test_a_site_that_is_told_something_else_cannot_be_singled_out():
    def other_scaling(body):
        if "setup" in body:
            body["scale"] = np.float64(1e-3).tobytes()

    with pytest.raises(FedkrError, match="checksums"):
        run({}, SECURE, other_scaling)


@pytest.mark.notes("no key")
def test_pinned_keys(cli):
    lines = [cli(f"site {site.name}").out for site in SITES]
    Path("pins").write_text("".join(lines))
    config = {"pinned-keys": "pins"}
    assert len(run(config, SECURE)[0]) == 2
    with pytest.raises(FedkrError, match="has pinned 4 sites, and refuses a roster of 3"):
        run(config, SECURE, sites=SITES[:3])
    Path(".state/fedkr/site-site-2/identity.key").unlink()  # as if the server had put in its own
    with pytest.raises(FedkrError, match="not the one that it has pinned for site-2"):
        run(config, SECURE)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_of_pins_as_people_save_it(encoding):
    Path("pins").write_bytes(
        f"# ours\r\n\r\nSt Märy 2\t{'Ab' * 32} \r\nb,{'0' * 64}".encode(encoding)
    )
    assert read_pins(Path("pins")) == {"St Märy 2": b"\xab" * 32, "b": bytes(32)}
    Path("pins").write_text(f"a {'0' * 63}")
    with pytest.raises(FedkrError, match="line 1"):
        read_pins(Path("pins"))


@pytest.mark.parametrize("fault", ["cell", "crash"])
def test_errors_stay_home(fault, monkeypatch, caplog):
    Path("own.csv").write_text("a,b,c,d\n1,2,3,4\n5,6,7,Jane Doe\n" + "1,2,3,4\n" * 9)
    if fault == "crash":
        monkeypatch.setattr("clients.site.node.read_file", lambda *_: {}["Jane Doe"])
    with pytest.raises(FedkrError, match="own log") as caught:
        run({"data-path": "own.csv"}, SECURE)
    assert not any(word in str(caught.value) for word in ("Jane", "row", "own.csv"))
    assert "Jane Doe" in caplog.text


def test_a_real_site_sends_nothing_for_scoring_under_noise():
    rows, grid = run({}, PRIVATE | {"out": "run"})
    assert all(list(reply.content) == ["fedkr"] for _, reply in grid.log)
    assert {read_body(sent.content).get("ask") for sent, _ in grid.log} == {None, "Private"}
    assert not json.loads(Path("run/privacy.json").read_text())["simulated"]
    assert "noisy_inertia" not in rows[-1]


def test_a_run_adds_no_categorical_column_to_a_nodes_own_features():
    check_read_options({"features": "age, ward"}, Settings(categorical="ward"))
    with pytest.raises(FedkrError, match="chooses its own features"):
        check_read_options({"features": "age,mass"}, Settings(categorical="hiv"))
