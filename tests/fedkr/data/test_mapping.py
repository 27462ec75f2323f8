import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from fedkr import FedkrError, limits
from fedkr.data import memory_map
from fedkr.data.reader.driver import read_file
from fedkr.data.reader.step6_checks import checks
from fedkr.settings import ReadSettings
from tests.support import blobs, federate

X = blobs(600, 8)[0].astype(np.float32)


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """So that X is mapped, and past what may be held in memory."""
    monkeypatch.setattr(memory_map, "MIN_MAPPED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    monkeypatch.setattr(checks, "MAX_BYTES", 10_000)


def read(x, **options):
    np.save("rows.npy", x)
    return read_file(Path("rows.npy"), ReadSettings(**options))


@pytest.mark.parametrize("x", [X, X.astype(float).reshape(-1, 2, 4), np.ones((900, 9), np.uint8)])
def test_a_mapped_file_has_its_rows(x):
    table = read(x)
    assert table.mapped and not table.x.flags.owndata and not table.x.flags.writeable
    np.testing.assert_array_equal(table.x, x.reshape(len(x), -1))


@pytest.mark.parametrize("x", [np.asfortranarray(X), X.astype(">f4"), X.astype(np.int32)])
def test_other_layouts_are_loaded_if_they_fit(x):
    np.testing.assert_array_equal(read(x[:100].copy("K")).x, x[:100])
    with pytest.raises(FedkrError, match="C order as float32"):
        read(x)


def test_what_would_copy_it_is_refused(cli):
    read(X)
    assert "--clients 1" in cli("simulate --data rows.npy --sets 3", 1).err
    cli("simulate --data rows.npy --sets 3 --clients 1 --rounds 2")
    with pytest.raises(FedkrError, match="row 500, column .* fill or drop such rows in the file"):
        read(np.where(np.arange(600)[:, None] == 499, np.nan, X), missing="mean")


def test_a_file_that_ends_early_is_damaged():
    np.save("cut.npy", X)
    os.truncate("cut.npy", 5000)
    with pytest.raises(FedkrError, match="damaged"):
        read_file(Path("cut.npy"), ReadSettings())


def test_writing_into_the_file_stops_the_run_and_replacing_it_does_not():
    def replace_it(row):
        np.save("new.npy", 2 * X)
        os.replace("new.npy", "rows.npy")

    def write_into_it(row):
        np.save("rows.npy", X[:10])

    run = {"sets": 3, "rounds": 3}
    expected = federate([read(X)], **run)[0][-1]["inertia"]
    assert federate([read(X)], on_round=replace_it, **run)[0][-1]["inertia"] == expected
    with pytest.raises(FedkrError, match="rows.npy has changed"):
        federate([read(X)], on_round=write_into_it, **run)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "command",
    [
        "fit sites/0.npy --sets 2x2 --n-init 1 --max-iter 2 --scale max --out model.npz",
        "simulate --data sites --sets 2x2 --rounds 2 --scale standard --missing mean --overwrite",
    ],
)
def test_no_step_allocates_by_the_value(cli, monkeypatch, command):
    """Twice the rows of 1,024 bytes take only what each row needs for itself."""
    monkeypatch.setattr("fedkr.core.starts.sampling._MAX_SAMPLE_VALUES", 2**16)
    Path("sites").mkdir()
    peaks = []
    for rows in (100, 20_000, 40_000):  # the first loads the code
        np.save("sites/0.npy", np.random.default_rng(0).random((rows, 256), np.float32))
        tracemalloc.start()
        cli(command)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 20_000 * 200
