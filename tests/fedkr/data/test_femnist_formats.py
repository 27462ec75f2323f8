import io
import json
import os
import re
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image

from fedkr import FedkrError
from fedkr.data.loading import named_datasets
from fedkr.data.loading.sources import load_pooled_table, load_sites
from fedkr.errors import FedkrWarning
from fedkr.settings import Settings

X = np.random.default_rng(0).integers(256, size=(12, 784), dtype=np.uint8)
Y, WRITERS = np.arange(12) % 5, np.repeat(["f0", "f1", "f2", "f3"], 3)


def write_leaf(path, writers=("f0", "f1", "f2", "f3")):
    data = {w: {"x": X[w == WRITERS].tolist(), "y": Y[w == WRITERS].tolist()} for w in writers}
    content = {"users": list(writers), "num_samples": [3] * len(writers), "user_data": data}
    path.write_text(json.dumps(content))


def write_parquet(path):
    def png(row):
        Image.fromarray(row.reshape(28, 28)).save(buffer := io.BytesIO(), "PNG")
        return {"bytes": buffer.getvalue(), "path": None}

    columns = {"image": list(map(png, X)), "writer_id": WRITERS, "hsf_id": Y * 0, "character": Y}
    pq.write_table(pa.table(columns), path, row_group_size=5)


def write_folder(path):
    path.mkdir()
    write_leaf(path / "all_data_0.json", ["f0", "f1"])
    write_leaf(path / "all_data_1.json", ["f2", "f3"])


WRITE = {
    "a.npz": lambda path: np.savez(path, x=X.reshape(-1, 28, 28), y=Y, writer=WRITERS),
    "a.json": write_leaf,
    "a.parquet": write_parquet,
    "folder": write_folder,
}


@pytest.mark.parametrize("name", WRITE)
def test_every_form_gives_the_same_table(name, tmp_path):
    WRITE[name](tmp_path / name)
    table = load_pooled_table(Settings(data=name))
    np.testing.assert_array_equal(table.x, X)
    assert (table.y.astype(int).tolist(), table.groups.tolist()) == (Y.tolist(), WRITERS.tolist())
    assert [site.name for site in load_sites(Settings(data=name, clients=4))] == sorted(
        set(WRITERS)
    )
    some = load_pooled_table(Settings(data=name, writers=2))
    assert len(set(some.groups)) == 2
    np.testing.assert_array_equal(some.x, X[np.isin(WRITERS, some.groups)])


@pytest.mark.parametrize("name", [name for name in WRITE if "." in name])
def test_a_damaged_file_is_named(name, tmp_path):
    WRITE[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(FedkrError, match=name):
        load_pooled_table(Settings(data=name))


def test_leafs_own_sample(outside_data):
    table = load_pooled_table(Settings(data=outside_data / "leaf_sample.json"))
    assert (table.x.shape, len(set(table.groups)), table.x.max()) == ((76, 784), 5, 1.0)


@pytest.mark.slow
def test_download_then_cache_and_the_error_without_either(tmp_path):
    write_parquet(tmp_path / "served")
    served, asked = (tmp_path / "served").read_bytes(), []

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_response(200)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", '"abc"')
            self.send_header("Content-Length", str(len(served)))
            self.end_headers()

        def do_GET(self):
            self.do_HEAD()
            self.wfile.write(served)

    def read(home, **more):
        env = os.environ | {"HF_ENDPOINT": address, "HF_HOME": str(tmp_path / home)} | more
        code = "from fedkr.data.loading.sources import *\n"
        code += "print(load_pooled_table(DataSettings(data='femnist')).x.sum())"
        env |= {"HF_HUB_DISABLE_TELEMETRY": "1", "NO_PROXY": "127.0.0.1"}
        return subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)

    with HTTPServer(("127.0.0.1", 0), Hub) as server:
        address = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            first = read("not_serialised")
            assert first.stdout == f"{X.sum()}\n" and "Decoding FEMNIST" in first.stderr
            assert any(
                re.match("/datasets/flwrlabs/femnist/resolve/[0-9a-f]{40}/", p) for p in asked
            )
            asked.clear()
            second = read("not_serialised")
            assert second.stdout == f"{X.sum()}\n" and "Decoding" not in second.stderr
            assert not asked
            assert "--data PATH" in read("empty", HF_HUB_OFFLINE="1").stderr
        finally:
            server.shutdown()


@pytest.fixture
def downloaded(tmp_path, monkeypatch):
    write_parquet(tmp_path / "download.parquet")
    monkeypatch.setattr(named_datasets, "_femnist_download", lambda: tmp_path / "download.parquet")


def test_the_decoded_download_is_the_table_of_its_parquet_file(downloaded):
    for writers in (None, 2):
        cached, read = (
            load_pooled_table(Settings(data=data, writers=writers))
            for data in ("femnist", "download.parquet")
        )
        assert cached.name.endswith(".npz") and cached.digest() == read.digest()
        assert cached.groups.tolist() == read.groups.tolist()


def test_without_a_cache_the_download_is_still_read(downloaded, tmp_path):
    (tmp_path / ".cache").touch()
    with pytest.warns(FedkrWarning, match="Set FEDKR_CACHE"):
        np.testing.assert_array_equal(load_pooled_table(Settings(data="femnist")).x, X)
