"""The ledger never under-counts."""

import json
import os
import stat
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedkr import FedkrError
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.site_state import RunMembership, SiteState
from fedkr.settings.privacy import SiteDemands


def state(name, file, **demands):
    return SiteState(name, SiteDemands(**demands), Path(file))


def test_changing_the_name_and_then_the_file_loses_nothing():
    for name, file in ("a1", "b1", "b2"):
        state(name, file).spend(0.25)
    assert [state(*pair).rho_spent() for pair in ("a1", "a2", "a3", "c2", "c3")] == [0.75] * 4 + [0]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.sampled_from("123")), max_size=6))
def test_a_site_has_spent_all_that_is_linked_to_it_by_names_and_files(runs):
    own = uuid.uuid4()  # the examples share a folder
    for at, (name, file) in enumerate(runs):
        state(f"{own}{name}", f"{own}{file}").spend(2.0**at)
    linked = {"a", "1"}
    for _ in runs:
        linked.update(*(run for run in runs if linked & set(run)))
    expected = sum(2.0**at for at, run in enumerate(runs) if linked & set(run))
    assert state(f"{own}a", f"{own}1").rho_spent() == expected


@pytest.mark.parametrize(("by_file", "expected"), [(0.5, 0.75), (0.125, 0.875)])
def test_totals_of_version_1_count_once_if_equal_and_otherwise_add_up(by_file, expected):
    state("a", "1").spend(1.0)
    for path in Path(".state/fedkr").glob("*/ledger.json"):
        rho = by_file if path.parent.name.startswith("file") else 0.5
        path.write_text(json.dumps({"format": "fedkr ledger", "format_version": 1, "rho": rho}))
    state("a", "1").spend(0.25)
    assert state("a", "1").rho_spent() == state("a", "2").rho_spent() == expected


@pytest.mark.parametrize(
    "damage", [{"bookings": {}}, {"rho": None}, {"linked": ["../other"]}, {"format_version": 3}]
)
def test_a_damaged_ledger_is_never_read_as_a_cheaper_one(damage):
    state("a", "1").spend(1.0)
    path = Path(".state/fedkr/site-a/ledger.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(FedkrError, match="is damaged|Upgrade fedkr"):
        state("b", "1").rho_spent()


def test_runs_at_once_keep_to_one_cap():
    def spend(name):
        try:
            state(name, "1", max_epsilon=1).spend(rho_for(1, 1e-6) / 5)
        except FedkrError:
            return 0
        return 1

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(spend, "abcdefgh")) == 5


def test_a_run_keeps_its_ceiling_when_its_site_restarts():
    first, second = state("a", "1"), state("a", "1")
    first.membership = second.membership = RunMembership(run="one")
    first.spend(0.6, run_rho=1.0)
    with pytest.raises(FedkrError, match="the run's own --epsilon"):
        second.spend(0.6, run_rho=1.0)


@pytest.mark.skipif(os.name != "posix", reason="only there can a folder be synced")
def test_a_booking_is_synced_with_its_folder_after_the_rename(monkeypatch):
    events, fsync, replace = [], os.fsync, os.replace

    def synced(handle):
        about = os.fstat(handle)
        events.append(about.st_ino if stat.S_ISDIR(about.st_mode) else "file")
        fsync(handle)

    monkeypatch.setattr(os, "fsync", synced)
    monkeypatch.setattr(os, "replace", lambda *paths: (replace(*paths), events.append("rename")))
    state("a", "1", state_dir="new/own").spend(1.0)
    assert events[-3:] == ["file", "rename", Path("new/own").stat().st_ino]
    assert {Path(made).stat().st_ino for made in (".", "new")} <= set(events)


def test_a_new_name_with_a_copied_file_has_spent_the_same():
    for name in ("first.csv", "copy.csv"):
        Path(name).write_text("a\n1\n")
    state("north", "first.csv").spend(0.25)
    assert state("North", "copy.csv").rho_spent() == 0.25
    assert not state("North", "copy.csv").other_ledgers_warning()


def test_a_new_ledger_names_the_machines_others():
    assert not state("north end", "1").other_ledgers_warning()
    state("north end", "1").spend(0.25)
    assert "has some for north end" in state("south", "2").other_ledgers_warning()


def test_a_site_whose_ledger_is_lost_says_so_and_gives_no_more(cli):
    site = state("north", "1")
    site.spend(rho := rho_for(1, 1e-6))
    site.log_event("request", kind="Sums", rho=rho)
    site.identity()
    assert "has spent ε = 1 " in cli("site north").err
    for path in Path(".state").rglob("ledger.json"):
        path.unlink()
    assert "releases that its ledger lacks, of ε = 1 " in cli("site north").err
    with pytest.raises(FedkrError, match="must restore ledger.json"):
        site.spend(1e-9)
