"""--secure gives the right totals, and nothing else."""

import struct
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import ArrayRecord
from scipy.stats import chisquare

from fedkr import FedkrError, load
from fedkr.data.loading.sources import load_sites
from fedkr.errors import FedkrWarning
from fedkr.protocol.body import SCORE_RECORD, read_body
from fedkr.protocol.flower_internals import server_identity
from fedkr.protocol.serialising import serialise
from fedkr.queries.sums import Sums
from fedkr.settings import Settings
from fedkr.storage.model_file import SavedModel
from simulations import fit_federated, simulate
from simulations.benchmarks.federations import federations, inertia_over_pooled
from strategies import ExactKMeans, make_strategy
from strategies.starts.masked_agreement import agree_on_scaling
from tests.strategies.test_plug_ins import EXAMPLE
from tests.support import SpyGrid, all_centroids, as_sites, blobs, brute_force, federate, in_turn

TABLE = {"label": "outcome", "categorical": "ward", "missing": "mean", "scale": "standard"}


def write_hospitals():
    rng = np.random.default_rng(0)
    Path("sites").mkdir()
    for at, rows in enumerate([173, 211, 257, 139]):
        x = rng.normal(size=(rows, 2)) * [10, 0.01] + [1e6 + 25 * at, at]
        frame = pd.DataFrame({"age": x[:, 0], "dose": x[:, 1], "patient_id": np.arange(rows) + 7})
        frame["ward"] = rng.choice(["Cardiology", f"Oncology wing {at} of the building"], rows)
        frame["outcome"] = rng.choice(["discharged", f"transferred-{at}"], rows)
        frame.loc[::9, "age"] = np.nan
        frame.iloc[:, :: 1 if at % 2 else -1].to_csv(f"sites/s{at}.csv", index=False)


def from_start(sites, sets, rounds, **options):
    sizes = [len(vectors) for vectors in sets]
    settings = Settings(data="own", clients=len(sites), sets=sizes, **options)
    strategy = make_strategy(settings)
    with server_identity(1):
        result = strategy.start(SpyGrid(sites, settings), ArrayRecord(sets), num_rounds=rounds)
    return result.arrays.to_numpy_ndarrays(), result.train_metrics_clientapp


@pytest.mark.notes("fewer rows than min-cluster-size")
@pytest.mark.parametrize("floor", [1, 4])
@pytest.mark.parametrize(
    ("sizes", "aggregator"), [((6,), "sum"), ((3, 2, 2), "sum"), ((3, 3), "product")]
)
def test_from_one_start_the_steps_are_those_of_the_open_run(sizes, aggregator, floor):
    (x, y), rng = blobs(), np.random.default_rng(1)
    parts = zip(
        as_sites(*np.split(x, [3, 100, 100, 220])), np.split(y, [3, 100, 100, 220]), strict=True
    )
    sites = [replace(site, y=labels) for site, labels in parts]
    sets = [rng.normal(1, size=(size, 4)) for size in sizes]
    options = {"aggregator": aggregator, "min_cluster_size": floor}
    (hidden, ours), (seen, theirs) = (
        from_start(sites, sets, 4, secure=s, **options) for s in (True, False)
    )
    np.testing.assert_allclose(
        all_centroids(hidden, aggregator), all_centroids(seen, aggregator), atol=1e-4
    )
    assert dict(ours[4]) == pytest.approx(dict(theirs[4]) | {"clients": 5}, rel=1e-5)


@pytest.mark.notes("have missing values", "a running id", "follow the sites", "differ greatly")
@pytest.mark.parametrize("scale", ["standard", "max"])
def test_levels_scaling_and_scores_are_those_of_the_pooled_rows(scale):
    write_hospitals()
    options = TABLE | {"sets": "3x2", "rounds": 2, "scale": scale, "holdout": 0.2}
    with pytest.warns(FedkrWarning, match="s2.csv.* rows have missing values"):
        hidden = simulate("sites", secure=True, out="hidden", **options).iloc[-1]
        seen = simulate("sites", out="seen", **options).iloc[-1]
    ours, theirs = SavedModel.load("hidden"), SavedModel.load("seen")
    assert ours.schema == theirs.schema
    for name, values in theirs.scaling.arrays().items():
        # The sites blur their means, which shows in the deviation of a column with a far offset.
        near = 1e-8 if name == "scale" else 1e-12
        np.testing.assert_allclose(ours.scaling.arrays()[name], values, rtol=near)
    assert hidden[["rows", "holdout_rows"]].tolist() == seen[["rows", "holdout_rows"]].tolist()
    assert pd.read_csv("hidden/clusters.csv").rows.sum() == hidden.rows


@pytest.mark.parametrize("peak", [0.0, 5e-324, 1.0, 255.0, 0.1, np.nextafter(16, 17), 1e100])
def test_the_largest_magnitude_is_found_to_the_bit(peak):
    settings = Settings(data="own", clients=3, sets=1, secure=True, scale="max")
    strategy, sites = (
        make_strategy(settings),
        as_sites([[0], [peak / 3]], [[-peak], [0]], [[0], [0]]),
    )
    with server_identity(1):
        strategy.connect(SpyGrid(sites, settings))
        agree_on_scaling(strategy.protection.site_aggregator)
    assert strategy.federation.scaling.scale.tolist() == [peak or 1.0]


def test_no_message_holds_a_sites_own_statistic_and_masked_bytes_are_uniform():
    write_hospitals()
    options = TABLE | {"sets": "3x2", "rounds": 12, "holdout": 0.2, "out": "run"}
    sites = load_sites(Settings(data="sites", **options))

    def disclosed(grid):
        heard, found = b"".join(serialise(reply) for _, reply in grid.log), set()
        for site in sites:
            dose = site.x[:, site.columns.index("dose")]
            secrets = {"hash": site.digest().encode(), "note": b"missing values"}
            secrets |= {"level": b"Oncology", "class": b"transferred"}
            secrets["mean"] = struct.pack("<d", dose.mean())[2:]
            found |= {kind for kind, text in secrets.items() if text in heard}
        return found

    with warnings.catch_warnings(action="ignore"):
        assert disclosed(federate(sites, **options)[1]) == {
            "hash",
            "note",
            "level",
            "class",
            "mean",
        }
        grid = federate(sites, secure=True, overwrite=True, **options)[1]
    assert not disclosed(grid)
    masks = []
    for sent, reply in grid.log:
        main, score = read_body(reply.content), read_body(reply.content, SCORE_RECORD)
        if sent.metadata.message_type == "query":
            assert (set(main), score) == (
                {"name", "features", "columns", "schema", "keys", "version"},
                {},
            )
            assert main["schema"].endswith(",[],[]]]}")
        else:
            asked = read_body(sent.content)
            assert main | {"masked": 0} == {
                "round": asked["round"],
                "serial": asked["serial"],
                "masked": 0,
            }
            assert set(score) <= {"masked"}
            masks.append(main["masked"] + score.get("masked", b""))
    by_question = [
        np.array([list(m) for m in masks[at : at + 4]], np.uint8) for at in range(0, len(masks), 4)
    ]
    rounds = np.array(by_question[-10:])
    one, three = (
        np.concatenate([q[0] for q in by_question]),
        np.concatenate([q[:3].sum(0, np.uint8) for q in by_question]),
    )
    for values in (one, three, np.diff(rounds, axis=0).ravel()):  # a mask used twice would cancel
        assert chisquare(np.bincount(values, minlength=256)).pvalue > 1e-9
    kept = b"".join(path.read_bytes() for path in Path("run").iterdir())
    assert b"missing values" not in kept
    for context in grid._contexts.values():
        session = context.state["session"]
        assert "secret" not in session
        assert not any(
            s in kept or s.hex().encode() in kept for s in session["added"] + session["subtracted"]
        )
    assert pd.read_csv("run/clients.csv")[["rows", "inertia"]].isna().all(axis=None)


def test_a_round_is_one_round_trip():
    grid = federate(as_sites(*np.split(blobs()[0], 3)), sets="3x2", rounds=5, secure=True)[1]
    assert [sent.metadata.group_id for sent, _ in grid.log if sent.metadata.group_id != "0"] == [
        str(round) for round in range(1, 6) for _ in range(3)
    ]


def test_a_total_that_overflows_is_asked_for_again(monkeypatch):
    sites, sets = as_sites(*np.split(blobs()[0], 3)), [np.eye(4)]
    expected = from_start(sites, sets, 2, secure=True)[0]
    planned = Sums.fixed_point_range
    monkeypatch.setattr(
        Sums, "fixed_point_range", lambda *a: (r := planned(*a))._replace(step=r.step / 1e4)
    )
    np.testing.assert_allclose(from_start(sites, sets, 2, secure=True)[0], expected, atol=1e-6)
    widths = [
        sent["widths"][1]
        for sent, _ in in_turn(federate(sites, sets=2, rounds=1, secure=True)[1], "Sums")
    ]
    assert set(widths) == {4, 6}


@pytest.mark.parametrize("codec", ["float32", "compact"])
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e12, 1), (0, 1e-80), (-1e90, 1e85)])
def test_any_offset_or_unit_gives_the_same_clusters(shift, unit, codec):
    rng = np.random.default_rng(3)
    centres = all_centroids([rng.uniform(-30, 30, (size, 3)) for size in (3, 2)], "sum")
    x = centres[rng.integers(6, size=600)] + rng.normal(size=(600, 3))
    model = fit_federated(
        np.split(x * unit + shift, 4), sets="3x2", rounds=3, secure=True, codec=codec
    )
    assert model.inertia_ / unit**2 == pytest.approx(brute_force(x, centres)[1], rel=0.02)


def test_one_far_row_that_sits_out_spoils_no_cluster():
    x, _ = blobs()
    clean = fit_federated(np.split(x, 3), sets=6, rounds=5, secure=True)
    with pytest.warns(FedkrWarning, match="left out under --min-cluster-size and hold"):
        model = fit_federated(
            [x[:100], x[100:200], np.vstack([x[200:], np.full(4, 1e12)])],
            sets=7,
            rounds=5,
            secure=True,
        )
    assert -model.score(x) < 1.02 * clean.inertia_


def test_equal_rows_and_an_empty_file_do_no_harm():
    Path("sites").mkdir()
    for name, text in {
        "a": "x,y\n" + "3,4\n" * 9,
        "b": "y,x\n" + "4,3\n" * 9,
        "c": "x,y\n",
        "d": "",
    }.items():
        Path(f"sites/{name}.csv").write_text(text)
    with pytest.warns(FedkrWarning):
        last = simulate("sites", sets="2x2", rounds=2, secure=True, out="run").iloc[-1]
    assert (last.rows, last.clients, last.inertia) == (18, 4, pytest.approx(0, abs=1e-9))
    assert load("run").cluster_centers_[load("run").predict([[3, 4]])[0]] == pytest.approx([3, 4])


@pytest.mark.parametrize("name", ["rare-cluster-at-one-site", "one-cell-a-site"])
def test_sites_that_differ(name):
    case = next(case for case in federations(7) if case.name == name)
    case = case._replace(site_of_row=case.site_of_row % 16)
    assert inertia_over_pooled(case, 7, secure=True, rounds=3) < 1.05


@pytest.mark.notes("follow the sites", "differ greatly")
def test_sets_are_chosen_and_a_converged_run_gets_its_tables():
    rng = np.random.default_rng(5)
    x = rng.uniform(-50, 50, (5, 3)).repeat(80, axis=0) + rng.normal(size=(400, 3))
    assert fit_federated(np.split(x, 4), sets="auto", rounds=2, secure=True).sets_ == (5,)
    rounds = simulate(sets="7x7x7x7", secure=True, tol=0.02, n_init=1, moves="off")
    assert (len(rounds) < 20, rounds.nmi.notna().tolist()[-2:]) == (True, [False, True])


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"strategy": "fkm"}, "reads each site's own reply"),
        ({"strategy": "kfed"}, "reads each site's own reply"),
        ({"strategy": f"{EXAMPLE}:KMedians"}, "reads each site's own reply"),
        ({"fraction": 0.5}, "by their differences"),
        ({"clients": 2}, "at least 3 sites"),
        ({"clients": 4, "colluding": 4}, "more than --colluding"),
    ],
)
def test_what_would_break_it_is_refused(options, reason):
    with pytest.raises(FedkrError, match=reason):
        make_strategy(Settings(secure=True, **options))


def test_a_subclass_is_protected_unless_it_reads_the_sites_own_replies():
    class Half(ExactKMeans):
        def combine(self, round, updates):
            return [(super().combine(round, updates)[0] + self.model.vectors) / 2]

    class Nosy(ExactKMeans):
        def read_site_reply(self, body, site):
            return super().read_site_reply(body, site)

    sites = np.split(blobs()[0], 3)
    assert simulate(sites, strategy=Half, sets=3, rounds=2, secure=True).rows.tolist() == [300] * 2
    assert len(simulate(sites, strategy=Nosy, sets=3, rounds=2)) == 2
    with pytest.raises(FedkrError, match="reads each site's own reply"):
        simulate(sites, strategy=Nosy, secure=True)
