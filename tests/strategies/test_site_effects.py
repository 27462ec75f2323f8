"""--site-effects."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from fedkr import FedkrError
from simulations import fit_federated, simulate
from tests.strategies.test_doubts import notes


def sites_of(clusters, shift, seed=0):
    """Each site holds 90 rows of those clusters, and is moved by about `shift` in each column."""
    rng = np.random.default_rng(seed)
    centres, labels = 3 * rng.normal(size=(3, 8)), [rng.choice(own, 90) for own in clusters]
    moved = (centres[own] + shift * rng.normal(size=8) for own in labels)
    return [own + rng.normal(size=own.shape) for own in moved], np.concatenate(labels)


@pytest.mark.slow
@pytest.mark.notes("Without offsets", "differ greatly", "follow the sites")
@pytest.mark.parametrize(
    "options", [{}, {"secure": True}, {"strategy": "mixture", "covariance": "diag"}]
)
@pytest.mark.parametrize(
    ("clusters", "shift"), [([[0, 1, 2]] * 4, 20), ([[0], [1], [2], [0, 1, 2]], 0.8)]
)
def test_large_effects_and_sites_of_one_cluster(options, clusters, shift):
    sites, labels = sites_of(clusters, shift)
    model = fit_federated(sites, sets=3, site_effects=True, rounds=2, **options)
    assert adjusted_rand_score(labels, model.labels_) > 0.97


@pytest.mark.slow
@pytest.mark.notes("Offsets would gain")
def test_skewed_sites_without_effects_lose_nothing():
    options = {"sets": 10, "partition": "dirichlet", "alpha": 0.1, "clients": 4, "rounds": 5}
    plain = simulate("digits", **options).ari.iloc[-1]
    assert simulate("digits", site_effects=True, **options).ari.iloc[-1] > plain - 0.02


@pytest.mark.slow
@pytest.mark.parametrize("secure", [False, True])
def test_sites_that_are_the_clusters_get_a_note(secure):
    options = {"sets": 3, "site_effects": True, "rounds": 2, "secure": secure}
    assert "can't be told apart" in notes(sites_of([[0], [1], [2]], 0)[0], **options)
    assert "can't be told apart" not in notes(sites_of([[0, 1, 2]] * 3, 5)[0], **options)


@pytest.mark.notes(
    "Without offsets",
    "differ greatly",
    "the same units",
    "offsets? is estimated",
    "far from what the model",
)
@pytest.mark.parametrize("command", ["fit all.csv", "simulate --data all.csv"])
def test_predict_estimates_each_sites_offset(cli, command):
    sites, labels = sites_of([[0, 1, 2]] * 4, 20)
    frame = pd.DataFrame(np.vstack(sites)).add_prefix("c").assign(lab=np.repeat(list("abcd"), 90))
    frame[:270].to_csv("all.csv", index=False)
    cli(f"{command} --site lab --site-effects --sets 3 --out model")
    frame[270:].drop(columns="lab").to_csv("new.csv", index=False)
    printed = [cli(f"predict model {name}.csv") for name in ("all", "new")]
    found = pd.concat(pd.read_csv(io.StringIO(own.out)) for own in printed).cluster
    assert adjusted_rand_score(labels, found) > 0.97 and "estimated from 90" in printed[1].err


@pytest.mark.notes(
    "Without offsets", "differ greatly", "follow the sites", "have missing values", "wholly blank"
)
@pytest.mark.parametrize(("name", "sites"), [("ecoli", 5), ("cell_lines", 3)])
def test_real_federations(outside_data, name, sites):
    options = {"sets": 2, "site_effects": True, "missing": "keep", "rounds": 2}
    assert simulate(outside_data / f"{name}.npz", clients=sites, **options).ari.iloc[-1] >= 0.95


@pytest.mark.parametrize("options", [{"site_effects": True}, {"strategy": "mixture"}])
def test_noise_cannot_cover_them(options):
    with pytest.raises(FedkrError, match="--epsilon can't protect"):
        simulate(sets=3, epsilon=1, bounds="0:16", **options)
