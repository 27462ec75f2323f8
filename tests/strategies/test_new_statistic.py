"""The example at the top of fedkr/queries/base.py works as it is written there."""

import re
import textwrap

import numpy as np
import pytest

from fedkr.core.model import Model
from fedkr.protocol.flower_internals import server_identity
from fedkr.protocol.messages import TaggedMessage
from fedkr.queries import base
from fedkr.queries.disclosure import Disclosure
from fedkr.settings import Settings
from strategies import make_strategy
from tests.support import SpyGrid, as_sites


@pytest.fixture
def example(monkeypatch):
    """Its class, which no other test's sites get to know."""
    monkeypatch.setattr(TaggedMessage, "classes_by_name", dict(TaggedMessage.classes_by_name))
    code = re.search(r"    @dataclass.*?\n\n(?=\S)", base.__doc__, re.DOTALL)[0]
    names = vars(base) | {"Disclosure": Disclosure}
    exec(textwrap.dedent(code), names)
    return names["CellSizes"]


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize("share_of_gaps", [0, 0.5])
def test_it_counts_the_rows_of_each_cell(example, rng, secure, share_of_gaps):
    x = rng.normal(size=(120, 3))
    x[rng.random(120) < share_of_gaps, 0] = np.nan
    centroids = rng.normal(size=(5, 3)) * [3, 1, 1]
    settings = Settings(data="own", clients=3, sets=5, missing="keep", secure=secure)
    with server_identity(1):
        strategy = make_strategy(settings)
        strategy.connect(SpyGrid(as_sites(*np.split(x, 3)), settings))
        strategy.prepare()
        total = strategy.protection.site_aggregator.ask(example(), {}, Model.from_sets([centroids]))
    nearest = np.nansum((x[:, None] - centroids) ** 2, axis=2).argmin(axis=1)
    assert total["sizes"].tolist() == np.bincount(nearest, minlength=5).tolist()
