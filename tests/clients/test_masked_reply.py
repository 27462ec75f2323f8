"""A masked reply's kind tells nothing of the rows, and a total tells only the total."""

import sys
from collections import Counter
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from fedkr.core.scaling import Scaling
from fedkr.privacy.dither import DitheredRounder
from fedkr.privacy.masked_integers import SlotOverflow
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.handshake import Setup
from fedkr.protocol.named_arrays import write_arrays
from fedkr.queries.base import NOT_ANSWERED, Field, FixedPointRange
from fedkr.queries.fixed_point import FixedPoint, FixedPointLayout
from fedkr.queries.masked_handshake import Moments
from fedkr.queries.request import Request
from fedkr.queries.rough_sums import RoughSums
from fedkr.queries.scores import Scores
from fedkr.storage.schema import Schema
from tests.cheating import EVERY_FIELD, Sites, honest_requests, unmasked_part
from tests.support import as_sites, blobs

TABLES = as_sites(*np.split(blobs(90, 3)[0], 3))
ORIGIN = Broadcast(CODECS_BY_NAME["compact"], 0, [np.zeros((1, 1))], [0.0], 1).encoded_in_full
INERTIA = Request(0, ORIGIN, Setup(Scaling(), Schema(1)), (1,), query=Scores())
OPTIONS = {
    "open": {},
    "masked": {"secure": True},
    "noisy": {"epsilon": 1, "bounds": "-9:9", "noise": "secure"},
}


@pytest.mark.notes("Expect noise")
@pytest.mark.parametrize(
    ("protection", "unused"),
    [
        ("open", ["bounds", "classes", "projection", "scores", "layout"]),
        ("masked", ["bounds", "strategy"]),
        ("noisy", ["centred", "strategy"]),
    ],
)
def test_a_site_refuses_the_fields_of_other_protections(protection, unused):
    options = {"sets": 2, "rounds": 2} | OPTIONS[protection]
    if protection == "noisy":
        pytest.importorskip("opendp")
    sites = Sites(TABLES, **options)
    body = INERTIA.to_body() | {"ask": "Sums", "round": 1} | EVERY_FIELD["schema"]
    body |= {
        "model": Broadcast(
            CODECS_BY_NAME["float32"], 1, [np.zeros((1, 3))], [0.0], 1
        ).encoded_in_full.data
    }
    if protection != "open":
        body = honest_requests(TABLES, **options)[-1]
    assert sites.ask(body)[0].has_content()
    for name in unused:
        assert sites.ask(body | EVERY_FIELD[name])[0].error.reason == NOT_ANSWERED, name


@pytest.mark.parametrize(
    "fault", [lambda: {"inertia": np.ones(2)}, lambda: {"rows": np.ones(3)}, sys.exit, lambda: None]
)
def test_any_failure_gives_a_reply_of_the_usual_length(fault, monkeypatch):
    sites = Sites(as_sites(*np.ones((3, 4, 1))), secure=True, sets=1)
    body = replace(INERTIA, layout=FixedPointLayout(6, [6], np.ones(1))).to_body()
    usual = unmasked_part(sites.ask(body)[0])
    monkeypatch.setattr(Scores, "measure", lambda *_: fault())
    assert unmasked_part(sites.ask(body)[0]) == usual


def with_inertias(*inertias):
    """Sites of two rows each, with these inertias about the origin."""
    return as_sites(*(np.sqrt(own / 2) * np.array([[1.0], [-1.0]]) for own in inertias))


def assert_alike(first, second):
    counts = Counter(first), Counter(second)
    seen = sorted(counts[0] | counts[1])
    assert len(seen) > 1
    assert chi2_contingency([[own[value] for value in seen] for own in counts]).pvalue > 1e-7


@pytest.mark.parametrize(("unit", "width"), [(10.0, 2), (25.0, 6), (10.0, 12)])
def test_two_splits_of_one_total_look_alike(unit, width):
    """Rounded at each site, the first split would always give fewer steps than the second."""
    request = replace(INERTIA, layout=FixedPointLayout(6, [width], np.array([unit])))
    seen = []
    for split in ((4, 4, 14), (0, 6, 16)):
        sites = Sites(with_inertias(*split), secure=True, sets=1)
        seen.append([int(sites.total(request)["inertia"][0]) for _ in range(150)])
        assert np.mean(seen[-1]) == pytest.approx(22 / unit, abs=0.25)
    assert_alike(*seen)


def test_so_do_the_rough_sums_of_a_study():
    """Their step is 16 grains, which the server chooses too."""
    arrays = {"centres": np.zeros((1, 1)), "grain": np.zeros(1)}
    query = RoughSums(("1",), 1, first_features=[0])
    real = [own for own in query.fields(None) if own.is_real_valued]
    layout = FixedPointLayout.from_ranges(6, real, [FixedPointRange(1.0, 2)] * len(real))
    request = Request(0, None, INERTIA.setup, query=query, layout=layout)
    request = replace(request, arrays=write_arrays(CODECS_BY_NAME["float32"], arrays))
    seen = []
    for split in ((6, 6, 6), (0, 9, 9)):
        tables = as_sites(*(np.full((2, 1), own / 2) for own in split))
        sites = Sites(tables, secure=True, sets="1..2")
        seen.append([int(sites.total(request)["sums"][0]) for _ in range(150)])
    assert_alike(*seen)


# They have the same sum and the same sum of squares, but another largest and smallest part.
SPLITS = ((1, 5, 6), (2, 3, 7))


def answers(split, request, times):
    """None stands for an overflow."""
    sites = Sites(with_inertias(*split), secure=True, sets=1)
    for _ in range(times):
        try:
            yield int(sites.total(request)["inertia"][0])
        except SlotOverflow:
            yield None


@pytest.mark.parametrize("bits", [87, 82.5])
def test_an_overflow_does_not_show_the_largest_part(bits):
    """A part in twelve bytes has 87 bits at most, which only the largest of all would pass."""
    request = replace(INERTIA, layout=FixedPointLayout(6, [12], np.array([6.5 / 2**bits])))
    chance = 1 - np.exp(-62 * (2**bits / 6.5 / 2**83) ** 2)
    for split in SPLITS:
        overflows = [total is None for total in answers(split, request, 150)]
        assert np.mean(overflows) == pytest.approx(chance, abs=0.2)


@pytest.mark.parametrize(("unit", "width"), [(2.0**-70, 14), (2.0**-150, 24), (0.0, 230)])
def test_the_last_digits_do_not_show_the_smallest_part(unit, width):
    """Floats would add up to a total whose bits end where those of the smallest part do."""
    request = replace(INERTIA, layout=FixedPointLayout(6, [width], np.array([unit])))
    steps = round(1 / unit) if unit else 2**1080
    for split in SPLITS:
        totals = list(answers(split, request, 60))
        assert len({total % 4 for total in totals}) == 4
        errors = [(total - 12 * steps) * 2**46 / steps for total in totals]
        assert np.std(errors) == pytest.approx(np.sqrt(62), rel=0.5)


def test_nor_does_an_underflow():
    """Each site would round its part to a whole number of the smallest float, 2^-1074."""
    request = replace(INERTIA, layout=FixedPointLayout(6, [230], np.zeros(1)))
    scaling = Scaling(np.zeros(1), np.full(1, 2.0**537))
    totals = list(answers(SPLITS[0], replace(request, setup=Setup(scaling, Schema(1))), 60))
    assert np.std([total / 2**70 for total in totals]) == pytest.approx(np.sqrt(6), rel=0.5)


def test_nor_do_the_columns_moments_show_the_sites_counts():
    """Made of each site's rounded mean, the total was exactly that of one split of the rows."""
    counts = [(59, 1), (137, 29), (211, 17)]
    tables = as_sites(*(np.c_[np.arange(rows) < ones, np.full(rows, 0.1)] for rows, ones in counts))
    sites = Sites(tables, secure=True, sets=1, scale="standard")
    request = Request(0, None, Setup(Scaling(), Schema(2)), query=Moments())
    totals = [sites.total(request, 2) for _ in range(40)]
    for name, steps in (("sums", 2**540), ("squares", 2**1080)):
        assert len({total[name][0] % 4 for total in totals}) > 1
        assert np.std([(total[name][0] - 47 * steps) / steps for total in totals]) > 2**-46
    rows, means, squares = Moments.pooled_moments(totals[0])
    assert [*rows, *means] == pytest.approx([407, 407, 47 / 407, 0.1], rel=1e-12)
    assert squares.tolist() == [pytest.approx(47 * 360 / 407, rel=1e-12), 0]


def test_whether_rows_are_too_large_does_not_depend_on_their_sites():
    request = replace(INERTIA, layout=FixedPointLayout(6, [230], np.zeros(1)))
    request = replace(request, setup=Setup(Scaling(np.zeros(1), np.full(1, 1e-110)), Schema(1)))
    far, near = [[2e10], [2e10]], [[0.0], [0.0]]
    for split in ((far, near, near), (far[:1] + near[:1], far[:1] + near[:1], near)):
        sites = Sites(as_sites(*map(np.array, split)), secure=True, sets=1)
        with patch.object(Scores, "measure") as measure, pytest.raises(SlotOverflow):
            sites.total(request)
        assert measure.call_count == split.count(near)


@pytest.mark.parametrize("sites", [3, 4, 100])
def test_zeros_and_whole_numbers_come_out_exact(sites, rng):
    field = Field("sums", (500,))
    fixed = FixedPoint([field], FixedPointLayout(6, [6], np.array([2.0**-20])))
    values = rng.integers(-2, 3, (sites, 500)).astype(float)
    draws = rng.random((sites, 500))
    dithers = draws - np.roll(draws, 1, axis=0)
    steps = [
        fixed.encode({"sums": own}, DitheredRounder(lambda _, dither=dither: dither, rng))["sums"]
        for own, dither in zip(values, dithers, strict=True)
    ]
    total = np.sum(steps, axis=0).astype(np.int64)
    assert np.array_equal(fixed.decode({"sums": total}, sites)["sums"], values.sum(axis=0))
