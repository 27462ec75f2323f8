"""Under --epsilon: declared levels, the noisy profile, rows of length 1, and few directions."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import fedkr
from clients.site.shard import Shard
from fedkr import FedkrError
from fedkr.core.model import Model
from fedkr.core.projection import Projection
from fedkr.core.scaling import Scaling
from fedkr.data.features.encoding import to_unit_length
from fedkr.data.features.variables import ProfileVariable
from fedkr.data.names import numbers_as_levels
from fedkr.data.reader.step3_header.array_rows import as_feature_rows
from fedkr.data.sites.bounds import ColumnBounds, read_bounds
from fedkr.data.table import Table
from fedkr.protocol.handshake import Setup
from fedkr.queries.private_profile import BoundedProfile
from fedkr.storage.schema import Schema
from simulations import compare, fit_federated, simulate
from strategies.aggregation import noise_planning
from tests.cheating import Sites, honest_requests, unmasked_part
from tests.support import as_sites

pytestmark = pytest.mark.notes("This simulation draws", "Expect noise")

RNG = np.random.default_rng(0)
GROUPS = RNG.integers(2, size=9000)
FRAME = pd.DataFrame(
    {
        "age": 35 + 35 * GROUPS + 6 * RNG.normal(size=9000),
        "ward": np.where(RNG.random(9000) < 0.2 + 0.6 * GROUPS, "West", "east"),
        "stay": np.where(RNG.random(9000) < 0.2, np.nan, 3 + 4 * GROUPS + RNG.random(9000)),
        "died": np.where(RNG.random(9000) < 0.1 + 0.3 * GROUPS, "yes", "no"),
    }
)
BOUNDS = "column,low,high,levels\nage,0,110,\nward,,,East|West|North\nstay,0,20,\ndied,,,no|yes\n"
RUN = "simulate --data t.csv --sets 2 --scale standard --epsilon 2 --bounds b.csv --out run"
FURTHER = "--label died --describe stay"


@pytest.fixture(autouse=True)
def files():
    FRAME.assign(ward=FRAME.ward.mask(FRAME.index == 5, "Secret")).to_csv("t.csv", index=False)
    Path("b.csv").write_text(BOUNDS)


@pytest.mark.notes("do not declare", "Left out under --epsilon")
def test_declared_levels_are_clustered_and_profiled_within_their_error_bars(cli):
    said = cli(f"{RUN} {FURTHER}").err
    assert said.index("Expect noise") < said.index("round")
    labels = fedkr.load("run").predict(FRAME)
    assert adjusted_rand_score(GROUPS, labels) > 0.9
    assert "ward=North" in cli("export run").out
    profile, errors = pd.read_csv("run/profile.csv", dtype={"cluster": str}), []
    for line in profile.itertuples():
        own = FRAME[line.column][(labels.astype(str) == line.cluster) | (line.cluster == "all")]
        true = own.mean() if pd.isna(line.level) else (own.str.lower() == line.level.lower()).mean()
        errors.append(((line.mean if pd.isna(line.level) else line.share) - true) / line.error)
        assert abs(np.nan_to_num(line.missing) - own.isna().sum()) < 4 * line.n_error
    assert len(errors) == 21 and np.abs(errors).max() < 4 and np.std(errors) > 0.3
    assert json.loads(Path("run/privacy.json").read_text())["epsilon_spent"] <= 2
    cli("report run")
    texts = [path.read_bytes() for path in [Path("report.html"), *Path("run").iterdir()]]
    assert "±" in texts[0].decode() and not any(b"Secret" in own for own in texts)


@pytest.mark.notes("do not declare", "Left out under --epsilon")
def test_what_is_not_declared_is_named(cli):
    Path("b.csv").write_text(BOUNDS.replace("stay,0,20,\n", ""))
    assert "'stay', which --bounds lacks" in cli(f"{RUN} {FURTHER}").err
    assert (
        "must be declared"
        in cli(f"{RUN} {FURTHER} --overwrite --bounds 0:99 --categorical ward", 1).err
    )
    Path("b.csv").write_text(BOUNDS.replace("North", "east"))
    assert "twice" in cli(f"{RUN} {FURTHER} --overwrite", 1).err


def test_the_template_has_no_value_and_reads_once_it_is_filled_in(cli):
    FRAME.rename(columns={"age": "=age"}).to_csv("t.csv", index=False)
    command = f"inspect t.csv {FURTHER} --write-bounds new.csv"
    cli(command)
    table = pd.read_csv("new.csv", dtype=object)
    assert table.column.tolist() == ["'=age", "ward", "stay", "died"] and table.iloc[
        :, 1:
    ].isna().all(axis=None)
    table.loc[0, ["low", "high"]], table.loc[1, "levels"] = (
        ["0,5", 110],
        " A | B" + "|".join("x" * 99 + c for c in "abc"),
    )
    table.to_csv("new.csv", index=False, sep=";", encoding="utf-16")
    bounds = read_bounds("new.csv")
    assert bounds.ranges == {"=age": (0.5, 110)} and bounds.levels["ward"][::3] == (
        "A",
        "x" * 99 + "c",
    )
    assert ColumnBounds.from_list("new.csv", json.loads(json.dumps(bounds.to_list()))) == bounds
    assert "there already" in cli(command, 1).err


@pytest.mark.parametrize("levels", [["a", "A"], None])
def test_a_site_refuses_levels_by_which_one_row_could_move_others(rng, levels):
    pytest.importorskip("opendp")
    Path("b.csv").write_text("column,low,high,levels\n1,0,1,\n2,,,a|b\n")
    sites = [
        replace(own, levels={1: ("a", "b")}) for own in as_sites(*rng.integers(2, size=(3, 20, 2)))
    ]
    options = {"sets": 2, "rounds": 2, "epsilon": 1, "bounds": "b.csv"}
    body, real = honest_requests(sites, noise="secure", **options)[0], Sites(sites, **options)
    assert not real.ask(body)[0].has_error()
    cheat = (
        {"schema": json.dumps({"levels": [[1, levels, []]]})}
        if levels
        else {"schema": "{}", "bounds": np.array([0.0, 0, 1, 1]).tobytes()}
    )
    assert "categorical" in real.ask(body | cheat)[0].error.reason


def embeddings(rows, k=12, features=128):
    rng = np.random.default_rng(0)
    groups = rng.integers(k, size=rows)
    centres = rng.normal(size=(k, 6)) @ np.linalg.qr(rng.normal(size=(features, 6)))[0].T
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    return (centres[groups] + 0.04 * rng.normal(size=(rows, features))) * rng.uniform(
        1, 99, (rows, 1)
    ), groups


@pytest.mark.parametrize("options", [{}, {"secure": True, "scale": "standard"}, {"epsilon": 50}])
def test_prepare_unit_goes_by_the_rows_directions(cli, options):
    x, groups = embeddings(600, 3, 8)
    fit_federated(x, sets=3, prepare="unit", clients=3, out="run", **options)
    np.save("x.npy", x[:, :] * 1e30)
    cli("fit x.npy --sets 3 --prepare unit")
    for model in ("run", "model.npz"):
        labels = pd.read_csv(io.StringIO(cli(f"predict {model} x.npy").out)).cluster
        assert adjusted_rand_score(groups, labels) > 0.95
        assert labels.tolist() == fedkr.load(model).predict(x).tolist()


def test_a_start_in_few_directions_beats_one_in_all(monkeypatch):
    x = embeddings(4000, 40, 256)[0]

    def inertia():
        return simulate(x, sets=40, epsilon=1, prepare="unit", clients=5).inertia.iloc[-1]

    projected = inertia()
    monkeypatch.setattr(noise_planning, "projected_shares", lambda *_: None)
    assert projected < 0.95 * inertia()


def test_a_lifted_model_assigns_rows_as_it_did_in_the_directions(rng):
    x, directions = rng.normal(size=(200, 40)), np.linalg.qr(rng.normal(size=(40, 5)))[0].T
    projection, model = (
        Projection.from_directions(directions, 100),
        Model(rng.normal(size=(5, 5)), (3, 2)),
    )
    lifted = projection.lift_model(model, x.mean(axis=0)).centroids()
    np.testing.assert_allclose(projection.project(lifted), model.centroids(), atol=1e-9)
    exact = projection.project_exactly(x, 9.0)
    np.testing.assert_allclose(exact, x @ directions.T, atol=0.03)
    assert all(
        np.array_equal(projection.project_exactly(x[at : at + 1], 9.0)[0], exact[at])
        for at in range(200)
    )


def test_under_masks_a_projected_start_answers_alike_and_fits_as_well():
    x = embeddings(900, 30)[0]
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    options = {"sets": 30, "rounds": 6, "codec": "compact"}
    masked, plain = (
        simulate(x, clients=3, secure=own, **options).iloc[-1] for own in (True, False)
    )
    assert masked.inertia < 1.02 * plain.inertia
    tables, options = as_sites(*np.split(x, 3)), options | {"secure": True}
    projected = [own for own in honest_requests(tables, **options) if "projection" in own][-1]
    worlds = [Sites([*as_sites(rows), *tables[1:]], **options) for rows in (x[:300], x[:1] * 1e90)]
    for cheat in (
        {},
        {"directions": [1, 128]},
        {"projection": b""},
        {"ask": "Moments"},
        {"round": 1},
    ):
        first, second = (unmasked_part(world.ask(projected | cheat)[0]) for world in worlds)
        assert first == second and isinstance(first, list) == (not cheat)


def test_unit_is_for_whole_rows_of_numbers():
    for more in ({"categorical": "ward"}, {"missing": "mean"}):
        with pytest.raises(FedkrError, match="--prepare"):
            simulate(FRAME, prepare="unit", **more)


@pytest.mark.notes("do not declare", "Left out under --epsilon", "outside the bounds")
def test_a_simulation_names_what_does_not_fit_the_table(cli):
    Path("b.csv").write_text(BOUNDS.replace("no|yes", "N|Y").replace("stay,0,20", "stay,0,5"))
    said = cli(f"{RUN} {FURTHER}").err
    assert "declare 'no', 'yes' in 'died'" in said and "'Secret' in 'ward'" in said
    assert "are clipped: stay (" in said


@pytest.mark.parametrize(
    ("table", "cause"),
    [("age,,,\n", "not filled in"), ('age,0,"250,000",\n', "plain numbers")],
)
def test_a_faulty_table_is_named_as_the_cause(cli, table, cause):
    Path("b.csv").write_text(f"column,low,high,levels\n{table}")
    said = cli(RUN, 1).err
    assert cause in said and "--decimal" not in said
    assert ".csv" in cli("inspect t.csv --write-bounds new.xlsx", 1).err


@pytest.mark.notes("do not declare")
def test_no_row_has_a_say_in_how_the_others_are_read(cli):
    for more in ([], [0.5]):
        y = np.array([1.0, *more])
        assert str(as_feature_rows(Table("t", np.ones((len(y), 1)), y)).y[0]) == "1"
    assert numbers_as_levels(np.array([-0.0, 0.0])).tolist() == ["0", "0"]
    assert ProfileVariable(np.zeros(1), ("1,5",)).as_numbers() == 1.5
    small, large = (
        as_feature_rows(Table("t", np.array([[3, 4], [top, 1]]))).x for top in (255, 256)
    )
    assert to_unit_length(small)[0].tolist() == to_unit_length(large)[0].tolist()
    Path("b.csv").write_text(BOUNDS.replace("died,,,no|yes\n", ""))
    assert "words in the described column 'died'" in cli(f"{RUN} --describe died,stay", 1).err


def test_under_noise_no_limit_on_a_tables_size_tells_its_rows():
    levels = {at: tuple(map(str, range(200))) for at in range(1, 400)}
    schema = Schema(400, tuple(f"c{at}" for at in range(400)), levels=levels, keeps_gaps=True)
    shard = Shard(Table("t", np.ones((10**5, 1)), columns=("c0",)))  # 64 GB, if it were expanded
    found = shard.features_on_demand(Setup(Scaling(), schema))[:2]
    assert found.shape == (2, 79801) and np.isfinite(found).sum() == found[:, 0].sum() == 2


@pytest.mark.parametrize(
    ("levels", "ends", "kept"),
    [
        (("no", "yes"), [0, 20], True),
        (("no", "hiv"), [0, 20], False),
        (("no", "yes"), [0, 9], False),
    ],
)
def test_a_profile_keeps_to_what_is_declared(levels, ends, kept):
    query = BoundedProfile([0, 1, 2], [0, 2, 0], levels, np.array([-5.0, 5, *ends]))
    assert query.matches_declared({1: (("no", "yes"), ()), 2: ((), (0.0, 20.0))}) == kept


@pytest.mark.slow
@pytest.mark.notes("One with over", "decides the clusters")
def test_a_comparison_takes_declared_levels_and_persons():
    options = {"methods": "exact", "budgets": 2, "seeds": 1, "epsilons": 9, "bounds": "b.csv"}
    frame = FRAME.drop(columns="stay")[:300].assign(patient=np.arange(300) // 3)
    assert compare(frame, person="patient", clients=3, **options).epsilon_spent.max() > 8.9
