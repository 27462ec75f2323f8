import warnings

import numpy as np
import pandas as pd
import pytest

from fedkr.core.scaling import column_moments
from fedkr.data.sites.column_diagnostics import diagnose_unit_mismatch
from fedkr.errors import FedkrWarning
from simulations import compare, simulate
from simulations.benchmarks.federations import federations
from tests.support import blobs


def notes(data, call=simulate, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(data, **options)
    return " ".join(str(each.message) for each in caught if issubclass(each.category, FedkrWarning))


def patients(sites=3, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"age": (50, 12), "mass": (75, 11), "heat": (37, 0.5)}
    return {
        f"h{at}": pd.DataFrame({name: rng.normal(*about, 30) for name, about in columns.items()})
        for at in range(sites)
    }


@pytest.mark.parametrize("strategy", ["exact", "fkm", "kfed"])
@pytest.mark.parametrize("size", [20, 500])
def test_a_row_that_sits_out_with_most_of_the_inertia_is_named(strategy, size):
    sites = dict(zip("abc", np.split(blobs(3 * size)[0], 3), strict=True))
    options = {"sets": 7, "rounds": 5, "strategy": strategy}
    assert "left out" not in notes(sites, **options | {"sets": 3})
    sites["b"][3] += 2000
    said = notes(sites, **options)
    assert "left out under --min-cluster-size, at site b" in said
    assert "100% of the inertia" in said
    assert "left out" not in notes(sites, min_cluster_size=1, **options)


@pytest.mark.parametrize(
    ("column", "factor", "offset"),
    [("mass", 1000, 0), ("mass", 0.001, 0), ("mass", 2.2, 0), ("heat", 1.8, 32), ("heat", 1, 273)],
)
@pytest.mark.parametrize("scale", ["standard", "none"])
def test_a_site_in_other_units_is_named(column, factor, offset, scale):
    sites = patients()
    sites["h1"][column] = sites["h1"][column] * factor + offset
    said = notes(sites, sets=3, rounds=1, scale=scale)
    assert f"Column {column!r} is far out of line at site h1:" in said
    assert said.count("out of line") == 1


def test_so_is_one_that_the_start_did_not_hear():
    sites = patients(8)
    sites["h5"]["mass"] *= 1000
    for seed in range(3):
        assert "'mass' is far out of line at site h5:" in notes(
            sites, sets=3, rounds=2, start_clients=2, seed=seed
        )


def test_sites_that_are_alike_or_hold_other_clusters_are_not():
    assert notes(patients(), sets=3, rounds=8, scale="standard") == ""
    for seed in range(3):
        for case in federations(seed):
            by_site = {name: column_moments(x) for name, x in case.sites().items()}
            assert list(diagnose_unit_mismatch(by_site, "abcdefghijkl")) == [], case.name


@pytest.mark.notes("decides the clusters")
def test_a_column_that_decides_alone_is_named(cli):
    sites = {name: table.assign(mass=1000 * table.mass) for name, table in patients().items()}
    assert "Column 'mass' decides" in notes(sites, sets=3, rounds=1)
    assert "decides" not in notes(sites, sets=3, rounds=1, scale="standard")
    assert "decides" not in notes(patients(), sets=3, rounds=1)
    sites["h0"].to_csv("t.csv", index=False)
    assert "Column 'mass' decides" in cli("fit t.csv --sets 3").err


def test_too_few_rounds_get_a_note_and_too_many_none():
    rough = np.split(np.random.default_rng(0).random((3000, 20)), 2)
    assert "still improving at round 2" in notes(rough, sets="3x3", rounds=2)
    assert notes(rough, compare, methods="kr-two", budgets=6, seeds=1, rounds=2) == ""
    easy = np.split(blobs()[0], 2)
    assert notes(easy, sets=6, rounds=30) == ""
