"""One list of disclosures makes the gate, join's screen and the privacy page's table."""

import runpy
from pathlib import Path

import pytest

from fedkr.protocol.messages import TaggedMessage
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.permissions import Permissions
from fedkr.queries.request import Request
from fedkr.registry import mixture_family
from fedkr.settings import Settings
from simulations.reporting.disclosure import disclosure_lines
from tests.cheating import Sites, honest_requests
from tests.clients.test_cheating_server import X, federation

TOOL = Path(__file__).parents[2] / "docs/tools/disclosures.py"


def permits(**options):
    settings = Settings(data="own", **options)
    return Permissions(
        settings,
        2,
        agrees_to_profile=True,
        has_column_names=True,
        is_real=True,
        mixture_class=mixture_family(settings.strategy),
    )


def test_the_privacy_page_has_the_codes_table():
    tool = runpy.run_path(TOOL)
    page = tool["PAGE"].read_text("utf-8")
    assert tool["with_table"](page) == page, "run docs/tools/disclosures.py"
    assert Disclosure.HELD_OUT.when in page


def test_under_noise_a_real_site_permits_no_exact_figure():
    found = permits(epsilon=1, bounds="0:1", scale="standard", missing="keep").allowed_disclosures
    assert found == {Disclosure.MASKED_GREETING, Disclosure.NOISY_TOTALS}


def test_the_screen_has_a_line_for_all_that_is_permitted():
    allowed = permits(strategy="mixture", sets="2..3", stability=2, profile="on", holdout=0.1)
    lines = list(disclosure_lines(allowed, "this site", labelled=True, has_levels=True))
    assert len(lines) == len(allowed.allowed_disclosures) + 1  # the last is on single rows
    assert any(line.startswith("trial models' sums on 2 resamples") for line in lines)


def test_every_exact_total_names_what_it_discloses():
    bases = {"Query", "Total", "OnlyScores", "WordTable", "MultiModelQuery"}
    for name, kind in TaggedMessage.classes_by_name.items():
        is_exact = any(own.value != "noisy" for own in kind.protections)
        if is_exact and name not in bases and kind.__module__.startswith("fedkr."):
            assert kind.discloses is not TaggedMessage.classes_by_name["Query"].discloses, name


@pytest.mark.notes("not stable")
@pytest.mark.usefixtures("narrow_trials")
def test_the_gate_refuses_what_another_run_would_ask():
    plain = {"sets": 2, "rounds": 1, "secure": True, "score": "inertia"}
    rich = {"scale": "standard", "stability": 2, "profile": "on", "holdout": 0.1, "score": "all"}
    sites, allowed = Sites(federation(X[:30]), **plain), permits(**plain).allowed_disclosures
    refused = set()
    for body in honest_requests(federation(X[:30]), **plain | rich):
        beyond = Request.from_body(body).discloses - allowed
        assert sites.ask(body)[0].has_error() == bool(beyond), body["ask"]
        refused |= beyond
    assert len(refused) >= 8


@pytest.mark.parametrize(("secure", "leave"), [(False, True), (True, False)])
def test_under_score_inertia_the_screen_has_cluster_sizes_where_they_leave(secure, leave):
    run = Settings(score="inertia", secure=secure)
    assert (Disclosure.CLUSTER_SIZES in Permissions(run, 2, True, True, True)) == leave
