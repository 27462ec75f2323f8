import numpy as np
import pandas as pd
import pytest

from fedkr import FedkrError, KhatriRaoKMeans, load
from fedkr.storage.archive import read_npz, write_versioned_npz
from fedkr.storage.atomic import open_atomically, write_text
from tests.support import blobs


@pytest.fixture
def fitted():
    frame = pd.DataFrame(blobs()[0], columns=list("abcd"))
    est = KhatriRaoKMeans((2, 3), "product", n_init=1, random_state=0).fit(frame)
    est.save("model.npz")
    return est, frame


def test_round_trip_and_columns_by_name(fitted):
    est, frame = fitted
    loaded = load("model.npz")
    np.testing.assert_array_equal(loaded.cluster_centers_, est.cluster_centers_)
    assert (loaded.inertia_, loaded.get_params()) == (est.inertia_, est.get_params())
    shuffled = frame[list("dcba")].rename(columns={"a": " A"}).assign(extra="text")
    for rows in (frame, frame.to_numpy(), shuffled):
        np.testing.assert_array_equal(loaded.predict(rows), est.labels_)
    with pytest.raises(FedkrError, match="no column 'b'"):
        loaded.predict(frame.drop(columns="b"))


def test_format_1_as_the_docs_describe_it():
    header = {"sets": [2, 2], "aggregator": "sum", "columns": None, "weights": 0, "details": {}}
    arrays = {"set_0": [[0.0], [10.0]], "set_1": [[0.0], [1.0]], "shift": [5.0], "scale": [2.0]}
    write_versioned_npz("old.npz", "fedkr model", 1, header, arrays)
    assert load("old.npz").predict([[5], [7], [25], [27]]).tolist() == [0, 1, 2, 3]


def test_files_that_are_no_model(fitted, tmp_path):
    (tmp_path / "cut.npz").write_bytes((tmp_path / "model.npz").read_bytes()[:200])
    np.savez("data.npz", x=np.zeros(3))
    np.savez("pickled.npz", header=np.array([{}], dtype=object))
    np.savez("hollow.npz", header=read_npz("model.npz")["header"])
    write_versioned_npz("future.npz", "fedkr model", 99, {}, {})
    expected = {
        "absent": "There is no",
        "cut": "damaged",
        "data": "not a fedkr model",
        "pickled": "never unpickles",
        "hollow": "damaged model",
        "future": "Upgrade fedkr",
    }
    for name, message in expected.items():
        with pytest.raises(FedkrError, match=message):
            load(f"{name}.npz")


def test_a_failed_write_keeps_the_old_file(tmp_path):
    def fail():
        with open_atomically("file") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    write_text("file", "old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]
