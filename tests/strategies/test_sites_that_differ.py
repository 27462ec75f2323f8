"""Small versions of `bench federations`, with only a few sites heard at the start."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord

from fedkr import FedkrError, KhatriRaoKMeans, load
from fedkr.protocol import codecs
from fedkr.protocol.body import pack_counts, read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.protocol.pieces import read_pieces
from fedkr.protocol.residuals import read_residuals
from fedkr.settings import Settings
from simulations import fit_federated, simulate
from simulations.benchmarks.federations import Case, inertia_over_pooled
from strategies import ExactKMeans
from strategies.survey import Survey, SurveyMove
from tests.support import SpyGrid, as_sites, blobs, federate, without_time

FEW = {"start_clients": 4}
pytestmark = pytest.mark.usefixtures("shared_searches")


def small(name, seed=0):
    rng = np.random.default_rng(seed)

    def around(centres, sizes):
        labels = np.repeat(np.arange(len(centres)), sizes)
        return centres[labels] + rng.normal(size=(len(labels), centres.shape[1])), labels

    if name in ("one-cluster-a-site", "wide"):
        x, y = around(rng.uniform(-30, 30, (12, 1500 if name == "wide" else 5)), 30)
        return Case(name, x, y, "12")
    if name == "rare-cluster":
        x, y = around(np.vstack([rng.uniform(-10, 10, (4, 5)), np.full(5, 40)]), [200] * 4 + [6])
        return Case(name, x, np.where(y == 4, 0, rng.integers(0, 15, len(y))), "5")
    if name == "tiny-sites":
        x, y = around(rng.uniform(-20, 20, (6, 6)), 20)
        return Case(name, x, np.arange(len(y)) // 5, "6")
    if name == "unequal-clusters":
        x, y = around(rng.uniform(-25, 25, (8, 4)), np.geomspace(10, 600, 8).astype(int))
        shares = rng.dirichlet(np.full(16, 0.05), 8)
        return Case(name, x, np.array([rng.choice(16, p=shares[c]) for c in y]), "8")
    if name == "one-cell-a-site":
        first, second = rng.uniform(-20, 20, (4, 6)), rng.uniform(-20, 20, (3, 6))
        return Case(name, *around((first[:, None] + second).reshape(12, 6), 30), "4x3")
    x, y = around(rng.uniform(-30, 30, (12, 2)), 40)
    return Case("no-grid", x, y % 4, "4x3")


NAMES = ["one-cluster-a-site", "wide", "rare-cluster", "tiny-sites", "unequal-clusters"]
NAMES += ["one-cell-a-site", "no-grid"]


@pytest.mark.notes("far out of line")
@pytest.mark.parametrize(("seed", "codec"), [(0, "float32"), (1, "compact")])
@pytest.mark.parametrize("name", NAMES)
def test_the_pooled_answer(name, seed, codec):
    assert inertia_over_pooled(small(name, seed), seed, rounds=6, codec=codec, **FEW) < 1.02


@pytest.mark.sampled(2)
@pytest.mark.notes("covers only some")
@pytest.mark.parametrize("partial", [{"fraction": 0.2}, {"dropout": 0.2}], ids=str)
@pytest.mark.parametrize("name", ["one-cluster-a-site", "one-cell-a-site", "no-grid"])
def test_when_only_some_sites_take_part(name, partial):
    assert inertia_over_pooled(small(name), 0, rounds=22, **FEW, **partial) < 1.02


def test_a_product():
    assert (
        inertia_over_pooled(small("one-cell-a-site"), 0, rounds=8, aggregator="product", **FEW)
        < 1.05
    )


def test_without_moves_or_from_a_given_start_it_takes_steps_alone():
    case = small("one-cluster-a-site")
    assert inertia_over_pooled(case, 0, rounds=6, moves="off", **FEW) > 5
    settings = Settings(data="own", clients=12, sets=12)
    with server_identity(1):
        grid = SpyGrid(as_sites(*case.sites().values()), settings)
        ExactKMeans(settings).start(grid, ArrayRecord([case.x[:12]]), num_rounds=3)
    assert not any(read_body(sent.content).get("ask") == "SumsAndPieces" for sent, _ in grid.log)


def test_surveys_end_once_they_find_nothing_and_an_early_stop_waits_for_them():
    rows, grid = federate(as_sites(*small("rare-cluster").sites().values()), sets=5, tol=0.9, **FEW)
    asked = {
        int(s.metadata.group_id)
        for s, _ in grid.log
        if read_body(s.content).get("ask") == "SumsAndPieces"
    }
    assert (asked, len(rows)) == ({1, 2}, 3)
    assert rows[1]["inertia"] < rows[0]["inertia"] / 2


@pytest.mark.notes("nodes are there", "joins late", "may be poor")
def test_a_site_that_joins_late_gets_its_cluster():
    class Late(SpyGrid):
        def get_node_ids(self):
            return self.nodes if len(self.log) > 60 else self.nodes[:-1]

    case = small("one-cluster-a-site")
    rows, _ = federate(
        as_sites(*case.sites().values()), grid=Late, sets=12, rounds=9, connect_timeout=0.1
    )
    assert (rows[0]["rows"], rows[-1]["rows"]) == (330, 360)
    assert rows[-1]["inertia"] < 1.1 * case.x.size


def test_a_move_that_raises_the_inertia_is_undone(monkeypatch):
    def worse(self, model, rng):
        return SurveyMove(model.replace(model.vectors + 9), 1.0)

    sites = np.split(blobs()[0], 6)
    plain = simulate(sites, sets=6, rounds=2, moves="off", min_cluster_size=1, **FEW).inertia
    monkeypatch.setattr(Survey, "best_move", worse)
    found = simulate(sites, sets=6, rounds=4, min_cluster_size=1, **FEW).inertia
    assert found[1] > 2 * found[0]
    assert found[3] <= found[2] == pytest.approx(plain[1])


@pytest.mark.sampled(2)
@pytest.mark.notes("far out of line", "covers only some")
@pytest.mark.parametrize(
    "options", [{}, {"fraction": 0.4}, {"dropout": 0.3, "sets": "4x3"}], ids=str
)
def test_a_resume_in_any_round_of_a_survey_gives_the_unbroken_run(options):
    sites = as_sites(*small("one-cell-a-site").sites().values())
    options = {"sets": 12, "codec": "compact", "score": "inertia"} | FEW | options
    for rounds in range(1, 7):
        resumed, _ = federate(sites, rounds=rounds, out="run", resume=True, **options)
    assert without_time(resumed) == without_time(federate(sites, rounds=6, **options)[0])


def test_a_survey_leaves_no_single_row_to_be_subtracted():
    settings, checked = Settings(data="own", clients=8, sets="4x3", start_clients=2), 0
    with server_identity(1):
        grid, strategy = (
            SpyGrid(as_sites(*np.split(blobs(160)[0], 8)), settings),
            ExactKMeans(settings),
        )
        strategy.start(grid, ArrayRecord(), num_rounds=1)
    model, codec = strategy.model, codecs.CODECS_BY_NAME["float32"]
    for body in (read_body(reply.content) for _, reply in grid.log[-8:]):
        pieces = read_pieces(codec, model, body, 20, 99)
        counts, cells = (part[: len(pieces.offsets)] for part in (pieces.counts, pieces.cells))
        in_pieces = [
            np.bincount(c, counts, n) for c, n in zip(model.codes(cells), (4, 3), strict=True)
        ]
        rest = read_residuals(codec, model, 1, body, 20)[0].counts - np.concatenate(in_pieces)
        assert counts.min() >= 2
        assert 1 not in rest
        checked += 1 in pieces.counts
    assert checked  # some site had a cell of one row


@pytest.mark.notes("covers only some")
@pytest.mark.parametrize(
    "damage",
    [
        {"pieces": [5, 2]},
        {"pieces": [10**6] * 2},
        {"piece_counts": pack_counts([1])},
        {"inertia": 0.0},
    ],
    ids=lambda damage: next(iter(damage)),
)
def test_a_bad_answer_to_a_survey_is_left_out_and_asked_for_again(damage):
    def tamper(reply, site):
        if (site, reply.metadata.group_id) == (3, "1"):
            reply.content["fedkr"].update(damage)
        return reply

    case = small("one-cluster-a-site")
    rows, _ = federate(as_sites(*case.sites().values()), tamper, sets=12, rounds=5, **FEW)
    assert [row["missing"] for row in rows[:2]] == ["site-3", ""]
    assert rows[-1]["inertia"] < 1.1 * case.x.size


@pytest.mark.notes("covers only some")
def test_dropouts_that_would_lose_the_quorum_are_asked_once_more():
    rows, grid = federate(as_sites(*np.split(blobs()[0], 3)), sets=3, rounds=40, dropout=0.2)
    assert min(row["clients"] for row in rows) == 2
    assert sum(sent.metadata.message_type == "train" for sent, _ in grid.log) > 3 * 40
    with pytest.raises(FedkrError, match="lost its quorum"):
        federate(as_sites(*np.split(blobs()[0], 3)), sets=3, dropout=1)


@pytest.mark.sampled(2)
@pytest.mark.notes("far out of line", "may be poor", "whole sites", "differ greatly")
@pytest.mark.parametrize(
    ("name", "sizes"),
    [("one-cluster-a-site", (12,)), ("one-cell-a-site", (4, 3)), ("tiny-sites", (6,))],
)
def test_auto_finds_the_sets_and_saves_what_it_tried(name, sizes):
    case = small(name)
    model = fit_federated(case.sites(), sets="auto", rounds=2, out="run", **FEW)
    assert model.sets_ == sizes
    tried = pd.read_csv("run/sets.csv", dtype={"sets": str}).set_index("sets")
    assert tried.bic.idxmin() == tried.chosen.idxmax() == "x".join(map(str, sizes))
    best = tried.loc[tried.chosen.idxmax()]
    assert best.inertia / best.rows == pytest.approx(model.inertia_ / len(case.x), rel=0.25)
    before = Path("run/sets.csv").read_bytes()
    simulate(case.sites(), sets="auto", rounds=3, out="run", resume=True, **FEW)
    assert (Path("run/sets.csv").read_bytes(), load("run").sets_) == (before, sizes)


def test_auto_is_not_stopped_where_the_criterion_lies_flat():
    rng = np.random.default_rng(0)
    centres = 12 * np.indices((5, 5)).reshape(2, -1).T + rng.uniform(-3, 3, (25, 2))
    x = centres.repeat(30, axis=0) + 0.5 * rng.normal(size=(750, 2))
    assert KhatriRaoKMeans("auto", n_init=2, random_state=0).fit(x).sets_ == (25,)
