"""--init, and what `predict` says of new rows."""

import io

import numpy as np
import pandas as pd
import pytest

import fedkr
from fedkr.storage.model_file import SavedModel

pytestmark = pytest.mark.notes("have missing values")

FIRST = "--features age,dose --categorical stage --missing mean --scale standard --sets 3"


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    "again", ["simulate --data sites --secure --out next", "fit sites --out next"]
)
@pytest.mark.parametrize("seed", [0, 1])
def test_it_keeps_the_scaling_and_the_numbers_and_says_how_far_they_moved(cli, ward, again, seed):
    cli(f"simulate --data sites {FIRST} --tol 1e-6 --seed {seed} --out run")
    older = ward[ward.age > 62].assign(age=lambda own: own.age + 6)
    older.iloc[:, ::-1].to_csv("sites/new.csv", index=False)
    assert "moved" in cli(f"{again} --init run").out
    old, new = SavedModel.load("run"), SavedModel.load("next")
    np.testing.assert_array_equal(old.scaling.scale, new.scaling.scale)
    np.testing.assert_array_equal(old.scaling.shift, new.scaling.shift)
    assert (fedkr.load("run").predict(ward) == fedkr.load("next").predict(ward)).mean() > 0.95
    moved = np.linalg.norm(new.model.vectors - old.model.vectors, axis=1)
    assert new.study.result_for().moved == pytest.approx(moved.tolist())
    assert moved.argmax() == fedkr.load("run").predict(older)[0]


def test_another_size_or_other_columns_are_refused(cli, ward):
    cli(f"fit sites {FIRST}")
    assert "--sets 3" in cli("simulate --data sites --init model.npz --sets 4", 1).err
    ward.drop(columns="dose").to_csv("other.csv", index=False)
    assert "dose" in cli("simulate --data other.csv --init model.npz", 1).err


@pytest.mark.notes("This simulation draws", "Expect noise")
def test_under_noise_the_model_must_be_private_or_declared_public(cli):
    np.save("x.npy", np.random.default_rng(0).random((600, 2)))
    cli("fit x.npy --sets 2")
    private = "simulate --data x.npy --clients 3 --epsilon 9 --bounds 0:1 --overwrite"
    assert "--public-init" in cli(f"{private} --init model.npz", 1).err
    cli(f"{private} --init model.npz --public-init --out one")
    assert "moved" in cli(f"{private} --init one --out two").out


@pytest.mark.sampled(1)
@pytest.mark.parametrize("strategy", ["exact", "mixture"])
def test_predict_gives_details(cli, ward, strategy):
    cli(f"simulate --data sites --features dose --strategy {strategy} --sets 2 --out run")
    rows = pd.read_csv(io.StringIO(cli("predict run sites/n.csv --details").out))
    model = fedkr.load("run")
    centres = (model.means_ if strategy == "mixture" else model.cluster_centers_).ravel()
    np.testing.assert_allclose(rows.distance, abs(rows.dose - centres[rows.cluster]), atol=1e-4)
    if strategy == "mixture":
        np.testing.assert_allclose(rows.probability, model.predict_proba(rows).max(axis=1), 1e-4)


@pytest.mark.notes("far from what the model")
def test_predict_notes_a_column_in_other_units(cli, ward):
    cli(f"simulate --data sites {FIRST} --out run")
    assert "lies far" not in cli("predict run sites/n.csv").err
    ward.assign(age=ward.age * 12).to_csv("months.csv", index=False)
    assert "'age'" in cli("predict run months.csv").err.partition("lies far")[0].splitlines()[-1]


@pytest.mark.notes("far from what the model", "nearer to another cluster")
def test_going_on_notes_a_column_in_other_units(cli, ward):
    cli(f"simulate --data sites {FIRST} --out run")
    ward.assign(age=ward.age * 12).to_csv("months.csv", index=False)
    assert "'age' (about" in cli("simulate --data months.csv --init run --clients 3").err
