"""A real site's own record of what it gave."""

import json
from pathlib import Path

import pytest

from fedkr import FedkrError
from fedkr.privacy.site_log import SiteLog
from fedkr.protocol.serialising import message_size
from tests.clients.test_demands import PRIVATE, SECURE, run

LOG = Path(".state/fedkr/site-site-0/log.jsonl")


def lines(event):
    return [own for own in map(json.loads, LOG.read_text().splitlines()) if own["event"] == event]


@pytest.mark.notes("Expect noise")
@pytest.mark.parametrize("options", [{"sets": 2, "rounds": 2}, SECURE, PRIVATE])
def test_every_request_is_logged_with_its_size_and_cost(options):
    grid = run({}, options | {"out": "run"})[1]
    own = [pair for pair in grid.log if pair[0].metadata.dst_node_id == grid.nodes[0]]
    sizes = [message_size(message)[0] for pair in own for message in pair]
    logged = [line[key] for line in lines("request") for key in ("bytes_in", "bytes_out")]
    assert logged == pytest.approx(sizes, abs=70)  # a reply gets its id later
    record = Path("run/privacy.json")
    spent = json.loads(record.read_text())["rho_spent"] if "epsilon" in options else 0
    assert sum(line["rho"] for line in lines("request")) == pytest.approx(spent)
    assert len(lines("terms")) == 1


@pytest.mark.notes("Expect noise", "no key")
def test_a_site_says_which_runs_had_no_guarantee(cli):
    assert "ε" not in cli("site site-0").err
    run({}, PRIVATE)
    assert "site-0 has spent ε = 1 at δ = 1e-06, over all its runs" in cli("site site-0").err
    run({}, SECURE)
    with pytest.raises(FedkrError):
        run({}, PRIVATE, lambda body: "ask" in body and body.update({"ask.1": 1.0}))
    printed = cli("site site-0")
    assert len(printed.out.splitlines()) == 1  # for the file of pins
    assert "has taken part in a run with no privacy guarantee under this name" in printed.err
    assert printed.err.count("4 without names; 100 rows") == 3
    whole = cli("site site-0 --log").out
    assert "refused: was asked for more than the run's own --epsilon" in whole
    assert (whole.count("| greeting"), "lines holds" in whole) == (3, True)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "damage",
    [
        lambda own: own[:3] + own[4:],
        lambda own: own[1:],
        lambda own: own[:-1],
        lambda own: [],
        lambda own: [*own[:-1], own[-1].replace("request", "refusal")],
        lambda own: [own[0].replace('"masked"', '"noisy"'), *own[1:]],
        lambda own: [own[0], "[]\n", *own[1:]],
    ],
)
def test_a_log_that_was_changed_shows_it_for_good(damage, cli):
    run({}, SECURE)
    LOG.write_text("".join(damage(LOG.read_text().splitlines(keepends=True))))
    assert "is broken" in cli("site site-0 --log", 1).err
    run({}, SECURE)
    assert "is broken" in cli("site site-0 --log", 1).err


def test_a_crash_while_it_is_written_breaks_nothing(cli):
    run({}, SECURE)
    *earlier, last = LOG.read_text().splitlines()
    end = LOG.with_name("log-end.json")
    end.write_text(
        json.dumps(json.loads(end.read_text()) | {"last_hash": json.loads(last)["previous"]})
    )
    LOG.write_text("\n".join([*earlier, last, last[:40]]))
    cli("site site-0 --log")
    run({}, SECURE)
    assert "2 runs with no privacy guarantee" in cli("site site-0 --log").out


def test_without_a_log_only_an_open_run_goes_on(caplog):
    Path("taken").touch()
    assert len(run({"state-dir": "taken/state"}, {"sets": 2, "rounds": 2})[0]) == 2
    assert "not in the site's log" in caplog.text
    with pytest.raises(FedkrError, match="own files"):
        run({"state-dir": "taken/state"}, SECURE)


def test_two_failed_writes_in_a_row_break_nothing(monkeypatch):
    log, noted = SiteLog(Path()), SiteLog._note_end
    log.append({"event": "first"})

    def disk_fills_up(self, line):
        if json.loads(line)["event"] == event:
            raise OSError
        return noted(self, line)

    monkeypatch.setattr(SiteLog, "_note_end", disk_fills_up)
    for event in ("second", "third"):
        with pytest.raises(OSError):
            log.append({"event": event})
    assert (len(log.read().entries), log.read().chain_break) == (3, "")


def test_a_fault_in_an_open_run_is_logged_and_its_text_stays_home(monkeypatch):
    monkeypatch.setattr("clients.site.shard.Shard.rows", lambda *_: {}["Jane Doe"])
    with pytest.raises(FedkrError, match="own log") as caught:
        run({}, {"sets": 2})
    assert "Jane" not in str(caught.value)
    assert len(lines("refusal")) == 1


@pytest.mark.notes("Check --state-dir")
def test_a_run_that_was_refused_and_a_folder_of_another_site_are_named(cli):
    with pytest.raises(FedkrError):
        run({}, SECURE, lambda body: "ask" in body and body.update(roster=2))
    printed = cli("site site-0").err
    assert "nothing of the rows was sent" in printed and "it said: refuses a roster" in printed
    assert "those of site-0, not of north" in cli(f"site north --state-dir {LOG.parent}").err
