from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import load_digits

from fedkr import FedkrError
from fedkr.data.loading import named_datasets
from fedkr.data.reader.driver import read_file
from fedkr.data.sites.partition import partition_table
from fedkr.data.table import Table
from fedkr.data.writers import select_writers
from fedkr.settings import Settings

ROWS = np.arange(600)
TABLE = Table("t", ROWS[:, None], ROWS % 4, ROWS % 30)


@pytest.mark.parametrize("partition", ["writer", "iid", "dirichlet"])
def test_each_row_goes_to_one_client_as_the_seed_says(partition):
    def rows(seed):
        sites = partition_table(TABLE, Settings(partition=partition, clients=7, seed=seed))
        assert all((site.y == site.x[:, 0] % 4).all() for site in sites)
        return [site.x[:, 0].tolist() for site in sites]

    assert sorted(sum(rows(0), [])) == ROWS.tolist()
    assert rows(0) == rows(0) != rows(1)


def test_writers_stay_whole():
    assert sum(len(set(site.groups)) for site in partition_table(TABLE, Settings(clients=7))) == 30


def test_a_low_alpha_skews_the_labels():
    def majority(alpha):
        sites = partition_table(TABLE, Settings(partition="dirichlet", alpha=alpha))
        return sum(np.bincount(site.y, minlength=4).max() for site in sites) / 600

    assert majority(0.01) > 0.6 > 0.4 > majority(100)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"clients": 601}, "only 600 rows"),
        (TABLE, {"clients": 31}, "only 30 groups"),
        (Table("t", ROWS[:, None]), {"partition": "writer"}, "no writers"),
        (Table("t", ROWS[:, None]), {"partition": "dirichlet"}, "needs labels"),
    ],
)
def test_impossible_splits(table, options, message):
    with pytest.raises(FedkrError, match=message):
        partition_table(table, Settings(**options))


def test_digits_are_scikit_learns():
    table, (x, y) = named_datasets.digits_table(), load_digits(return_X_y=True)
    np.testing.assert_array_equal(table.x, x)
    np.testing.assert_array_equal(table.y, y)


@pytest.mark.parametrize("names", [list("cabadcce"), [30, 4, 5, 4, 6, 30, 30, 7]])
@pytest.mark.parametrize("order", "CF")
def test_reading_only_some_writers_gives_the_rows_that_choosing_later_does(names, order):
    writers = np.repeat(names, 300)
    x = np.random.default_rng(0).integers(200, size=(len(writers), 28, 28), dtype=np.uint8)
    np.savez_compressed("all.npz", x=np.asarray(x, order=order), y=x[:, 0, 0], writer=writers)
    expected = select_writers(read_file(Path("all.npz"), Settings()), Settings(writers=2))
    table = read_file(Path("all.npz"), Settings(writers=2))
    assert len(set(table.groups)) == 2
    for part in ("x", "y", "groups"):
        np.testing.assert_array_equal(getattr(table, part), getattr(expected, part))


def test_writers_that_do_not_match_the_rows_are_refused():
    np.savez("odd.npz", x=np.ones((2, 3), np.uint8), writer=[1, 1, 2, 2])
    with pytest.raises(FedkrError, match="one for each row"):
        read_file(Path("odd.npz"), Settings(writers=1))
