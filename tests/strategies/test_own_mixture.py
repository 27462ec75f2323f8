"""examples/poisson.py: a mixture in one file, against SciPy and plain EM."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import poisson

from fedkr import FedkrError, Mixture, load, registry
from fedkr.core.em.cluster_model import MODEL_CLASS_BY_KIND
from simulations import fit_federated

pytestmark = [pytest.mark.usefixtures("narrow_trials"), pytest.mark.notes("have missing values")]
STRATEGY = f"{Path(__file__).parents[2]}/examples/poisson.py:PoissonMixture"
RATES = np.array([[1, 8, 0.2, 3], [9, 1, 0.2, 3], [4, 4, 7, 12]])


def counts(rng, gaps=0.0):
    x = rng.poisson(RATES[rng.choice(3, 300, p=[0.5, 0.3, 0.2])]).astype(float)
    x[:, 1:][rng.random((300, 3)) < gaps] = np.nan
    return x


def plain_em(x):
    """The log-likelihood at which EM from the true rates comes to rest."""
    rates, weights = RATES, np.full(3, 1 / 3)
    for _ in range(200):
        joint = np.nansum(poisson.logpmf(x[:, None], rates), axis=2) + np.log(weights)
        memberships = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
        rates = memberships.T @ np.nan_to_num(x) / (memberships.T @ ~np.isnan(x))
        weights = memberships.mean(axis=0)
    return logsumexp(joint, axis=1).sum()


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("where", ["pooled", "open", "masked"])
def test_it_reaches_the_likelihood_of_plain_em(where, gaps, rng):
    x = counts(rng, gaps)
    if where == "pooled":
        family = registry.mixture_family(STRATEGY)
        model = Mixture(3, family=family, missing="keep", random_state=0).fit(x)
    else:
        options = {"sets": 3, "missing": "keep", "rounds": 4, "secure": where == "masked"}
        model = fit_federated(np.split(x, 3), strategy=STRATEGY, **options)
    assert model.score(x) * len(x) == pytest.approx(plain_em(x), abs=0.05)


@pytest.mark.notes("not stable")
@pytest.mark.parametrize("command", ["fit t.csv", "simulate --data t.csv --clients 3"])
def test_a_study_chooses_its_size_and_predicts_with_the_users_copy(cli, command, rng, monkeypatch):
    pd.DataFrame(counts(rng)).add_prefix("c").to_csv("t.csv", index=False)
    cli(f"{command} --strategy {STRATEGY} --sets 2..4 --stability 2 --out model")
    labelled = cli(f"predict model t.csv --details --strategy {STRATEGY}").out
    assert pd.read_csv(io.StringIO(labelled)).probability.mean() > 0.95
    monkeypatch.delitem(
        MODEL_CLASS_BY_KIND, "Poisson"
    )  # as in a process that has not loaded the file
    assert load("model").sets_ == (3,)
    cli("report model")
    assert "never loads code" in cli("predict model t.csv", 1).err


def test_it_refuses_what_is_no_count(rng):
    with pytest.raises(FedkrError, match="needs counts"):
        fit_federated(np.split(counts(rng), 3), strategy=STRATEGY, sets=3, scale="standard")


def test_it_chooses_its_size_by_default(rng):
    assert len(fit_federated(np.split(counts(rng), 3), strategy=STRATEGY).weights_) == 3


def test_the_strategy_is_refused_in_place_of_its_family(rng):
    with pytest.raises(FedkrError, match="not its strategy"):
        Mixture(3, family=registry.strategy_class(STRATEGY)).fit(counts(rng))
