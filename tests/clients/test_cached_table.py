"""A SuperNode's later messages see the table that its first one saw."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from clients.site import cached_table
from fedkr.core.sparse_matrix import is_sparse
from fedkr.settings import ReadSettings

TEXT = "id,a,fat,ward,outcome,died\n" + "".join(
    f"p{at // 2},{at * 7 % 31},{at}%,{'EW'[at % 2]},{['home', 'gone'][at % 2]},{at % 3}\n"
    for at in range(30)
)
COLUMNS = {"categorical": "ward", "describe": "outcome", "label": "died"}


def plain(value):
    if is_sparse(value):
        return value.csr.toarray().tolist()
    if isinstance(value, dict):
        return {key: plain(own) for key, own in value.items()}
    return (value.dtype, repr(value.tolist())) if isinstance(value, np.ndarray) else value


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("t.csv", COLUMNS | {"person": "id"}),
        ("t.csv", COLUMNS | {"group": "id"}),
        ("gap.csv", COLUMNS | {"exclude": "id", "missing": "mean", "also_read": "empty"}),
        ("t.npz", {}),
    ],
)
def test_the_copy_equals_the_first_reading(name, options, monkeypatch):
    Path("t.csv").write_text(TEXT)
    Path("gap.csv").write_text(TEXT + "NA,NA,NA,NA,NA,NA\n")
    sparse.save_npz("t.npz", sparse.csr_array(np.eye(9)))
    first = cached_table.read_through_cache(Path(name), ReadSettings(**options))
    monkeypatch.delattr(cached_table, "read_file")
    again = cached_table.read_through_cache(Path(name), ReadSettings(**options))
    assert plain(vars(again)) == plain(vars(first))
