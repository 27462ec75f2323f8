from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fedkr import FedkrError, load
from fedkr.data.loading.sources import load_sites
from fedkr.settings import Settings
from simulations import simulate
from tests.support import blobs

X = blobs(400)[0]
WRITERS = np.arange(400) % 20
pytestmark = [
    pytest.mark.notes("the search is approximate", "have collapsed"),
    pytest.mark.usefixtures("shared_searches"),
]


@pytest.fixture(autouse=True)
def files(own_folder):
    np.savez("rows.npz", x=X)
    np.savez("writers.npz", x=X, writer=WRITERS)


def held_out(**options):
    sites = load_sites(Settings.make(**options))
    return np.isin(X[:, 0], np.concatenate([site.held_out[:, 0] for site in sites]))


@pytest.mark.sampled(3)
@pytest.mark.notes("under 5 rows")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"codec": "compact", "aggregator": "product"},
        {"strategy": "fkm"},
        {"sets": "x".join("3" * 12), "n_init": 1},
        {"strategy": "dkm", "hidden": "8", "latent": 2},
        {"data": "writers.npz", "clients": 20, "codec": "compact"},  # some sites only score
    ],
    ids=str,
)
def test_held_out_rows_are_scored_and_never_trained_on(options):
    if options.get("strategy") == "dkm":
        pytest.importorskip("torch")
    options = {
        "data": "rows.npz",
        "clients": 4,
        "sets": "3x2",
        "rounds": 3,
        "holdout": 0.2,
    } | options
    held = held_out(**options)
    last = simulate(scale="standard", out="run", **options).iloc[-1]
    assert (last.rows, last.holdout_rows, held.sum()) == (320, 80, 80)
    assert last.holdout_inertia == pytest.approx(-load("run").score(X[held]), rel=1e-5)
    np.savez("rows.npz", x=X + 50 * held[:, None])
    np.savez("writers.npz", x=X + 50 * held[:, None], writer=WRITERS)
    changed = simulate(scale="standard", **options).iloc[-1]
    assert (changed.inertia, changed.bytes_down) == (last.inertia, last.bytes_down)
    assert changed.holdout_inertia > 10 * last.holdout_inertia


def test_writers_stay_whole_however_the_rows_reach_the_clients(cli):
    table = pd.DataFrame(X, columns=list("abcd")).assign(who=WRITERS, place=WRITERS % 2)
    table.to_csv("t.csv", index=False)
    cli("partition writers.npz --clients 3 --out sites")
    held = held_out(data="writers.npz", holdout=0.25)
    assert len(set(WRITERS[held])) == 5
    assert not set(WRITERS[held]) & set(WRITERS[~held])
    for options in (
        {"data": "writers.npz", "partition": "iid"},
        {"data": "t.csv", "site": "place", "group": "who"},
        {"data": "sites"},
    ):
        assert held_out(holdout=0.25, **options).tolist() == held.tolist()
    assert held_out(data="writers.npz", holdout=0.25, seed=1).tolist() != held.tolist()
    by_site = held_out(data="t.csv", site="place", exclude="who", holdout=0.25)
    assert np.bincount(WRITERS[by_site] % 2).tolist() == [50, 50]  # a site is no group


def test_a_run_with_held_out_rows_resumes():
    options = {"clients": 20, "sets": 4, "holdout": 0.2, "codec": "compact", "scale": "max"}
    simulate("writers.npz", rounds=2, out="run", **options)
    resumed = simulate("writers.npz", rounds=4, out="run", resume=True, **options)
    whole = simulate("writers.npz", rounds=4, **options)
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"))


@pytest.mark.notes("There is no holdout")
def test_compare_and_plot_show_it(cli):
    small = "--data rows.npz --methods kr-two --budgets 4 --seeds 1 --rounds 2 --codec float32"
    assert "Held out" in cli(f"compare {small} --holdout 0.2 --out c").out
    last, summary = pd.read_csv("c/results.csv").iloc[-1], pd.read_csv("c/summary.csv")
    assert summary.holdout_per_row[0] == pytest.approx(last.holdout_inertia / 80)
    cli("plot c --holdout --out held.svg")
    assert "held-out row" in Path("held.svg").read_text()
    cli("simulate --data rows.npz --sets 2 --rounds 1 --out plain")
    assert "no held-out rows" in cli("plot plain --holdout", 1).err
    assert "The figure leaves that out" in cli("plot plain c --holdout").err


@pytest.mark.parametrize(
    ("share", "message"), [(1, "from 0 to 0.99"), (-0.1, "from 0"), (0.0001, "keeps 0 of the 400")]
)
def test_a_share_that_leaves_one_side_empty(share, message):
    with pytest.raises(FedkrError, match=message):
        simulate("rows.npz", holdout=share)
