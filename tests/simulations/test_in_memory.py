import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from PIL import Image
from scipy.sparse import csr_array

from fedkr import FedkrError
from simulations import compare, fit_federated, simulate
from tests.support import blobs, brute_force

X, Y = blobs(120, 3)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(kind=Y.astype(str))
RUN = {"sets": "3x2", "rounds": 2, "n_init": 1}
KINDS = {
    "pandas": lambda frame: frame.set_axis(frame.index + 7),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "categories": lambda frame: pl.from_pandas(frame).cast({"kind": pl.Categorical}),
}
pytestmark = [pytest.mark.usefixtures("shared_searches"), pytest.mark.notes("under 5 rows")]


def outcome(data, **options):
    rounds = simulate(data, **RUN | options)
    return rounds[[name for name in ("inertia", "nmi", "rows") if name in rounds]].to_dict("list")


@pytest.mark.sampled(2)
@pytest.mark.notes("lies mostly at", "over a tenth")
@pytest.mark.parametrize("kind", KINDS)
def test_a_table_gives_what_its_file_gives(kind):
    Path("sites").mkdir()
    parts = {"north": FRAME[:50], "south": FRAME[50:][["kind", "c", "a", "b"]]}
    for name, part in {
        "sites/north": parts["north"],
        "sites/south": parts["south"],
        "all": FRAME,
    }.items():
        part.to_csv(f"{name}.csv", index=False)
    assert outcome(KINDS[kind](FRAME), label="kind") == outcome("all.csv", label="kind")
    given = {name: KINDS[kind](part) for name, part in parts.items()}
    assert outcome(given, label="kind") == outcome("sites", label="kind")


def test_arrays_lists_and_unnamed_frames_are_alike():
    np.save("x.npy", X)
    whole = outcome("x.npy")
    assert (
        outcome(X) == outcome(X.tolist()) == outcome(list(X)) == outcome(pd.DataFrame(X)) == whole
    )
    parts = np.split(X, 3)
    apart = outcome(parts)
    assert (
        outcome(tuple(parts))
        == outcome(iter(parts))
        == outcome([p.tolist() for p in parts])
        == apart
    )
    assert outcome([pd.DataFrame(parts[0]), *parts[1:]]) == apart
    assert outcome(parts, partition="iid") == whole


def test_compare_takes_them_too():
    results = compare(
        {"a": X[:50], "b": X[50:]},
        methods="kr-two",
        budgets=[5],
        seeds=1,
        rounds=2,
        n_init=1,
        out="c",
    )
    assert results.inertia[:2].tolist() == outcome({"a": X[:50], "b": X[50:]})["inertia"]


@pytest.mark.notes("over a tenth")
def test_fit_federated_returns_the_runs_model_and_writes_nothing():
    parts = [FRAME[:50], FRAME[50:][["c", "a", "b", "kind"]]]
    model = fit_federated(parts, exclude="kind", scale="standard", **RUN)
    labels, inertia = brute_force((X - X.mean(0)) / X.std(0), model.cluster_centers_)
    assert model.labels_.tolist() == model.predict(FRAME).tolist() == labels.tolist()
    assert model.inertia_ == model.rounds_.inertia.iloc[-1] == pytest.approx(inertia)
    assert not list(Path().iterdir())


class Partition:
    """What we use of a Hugging Face data set."""

    def __init__(self, columns):
        self.columns_by_name, self.column_names = columns, list(columns)

    def __getitem__(self, name):
        return self.columns_by_name[name]


class ArrowPartition(Partition):
    def with_format(self, kind):
        def encoded(image):
            image.save(buffer := io.BytesIO(), "PNG")
            return {"bytes": buffer.getvalue(), "path": None}

        return pa.table(self.columns_by_name | {"img": list(map(encoded, self["img"]))})


class Partitioner:
    num_partitions = 2

    def __init__(self, kind, images):
        self.kind, self.images = kind, images

    def load_partition(self, at):
        rows = slice(60 * at, 60 * at + 60)
        images = [Image.fromarray(pixels) for pixels in self.images[rows]]
        return self.kind({"img": images, "label": Y[rows].tolist(), "hsf_id": [at] * 60})


@pytest.mark.sampled(3)
@pytest.mark.parametrize("kind", [Partition, ArrowPartition])
@pytest.mark.parametrize("shape", [(4, 4), (4, 4, 3)])
def test_a_partitioner_of_images(kind, shape):
    images = np.random.default_rng(0).integers(256, size=(120, *shape), dtype=np.uint8)
    partitioner = Partitioner(kind, images)
    found = outcome(partitioner)
    assert found["inertia"] == outcome(np.split(images, 2))["inertia"]
    assert found == outcome([partitioner.load_partition(at) for at in range(2)])
    assert "nmi" in found


def test_a_column_of_vectors_is_the_rows():
    table = pa.table({"embedding": X.tolist(), "label": Y})
    assert outcome(table)["inertia"] == outcome(X)["inertia"]
    with pytest.raises(FedkrError, match="'embedding'"):
        outcome(table.append_column("age", pa.array(Y)))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": FRAME[["a", "b"]], "b": FRAME[["a", "c"]]}, {}, "Site b has no column 'b'"),
        ([X, X[:, :2]], {}, "site-1 has 2 features, but site-0 has 3"),
        ([FRAME[list("abc")], X], {}, "site-1 has no column names"),
        ([X, X], {"clients": 3}, "there are 2 tables"),
        ({"a": [1, 2], "b": [3, 4]}, {}, "If the entries are columns"),
        ([], {}, "empty list"),
        ([X, None], {}, "site-1 is a NoneType"),
        (object(), {}, "is a object, not a table"),
        ([[1, 2], [3]], {}, "differ in length"),
        (csr_array(X), {"missing": "keep"}, "sparse"),
        (np.ma.masked_greater(X, 3), {}, "blank or NaN"),
        (FRAME.assign(kind="x"), {}, "--exclude"),
    ],
)
def test_bad_data_is_named(data, options, message):
    with pytest.raises(FedkrError, match=message):
        simulate(data, **RUN | options)


def test_a_new_fit_forgets_the_federated_runs_rounds():
    x = np.random.default_rng(0).normal(size=(2, 50, 2))
    model = fit_federated(list(x), sets=2, rounds=1)
    assert len(model.rounds_) == 1 and not hasattr(model.fit(x[0]), "rounds_")
