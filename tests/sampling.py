"""A pytest plug-in that keeps a sample of a test's cases in `make test`.

Under `pytest.mark.sampled(N)`, N evenly spaced cases are quick, and the others are slow.
"""

from itertools import groupby

import numpy as np
import pytest


@pytest.hookimpl(tryfirst=True)  # before -m chooses among the tests
def pytest_collection_modifyitems(items):
    for _, group in groupby(items, lambda item: item.nodeid.partition("[")[0]):
        cases = list(group)
        quick = range(len(cases))
        if "outside_data" in cases[0].fixturenames:
            quick = []
        elif mark := cases[0].get_closest_marker("sampled"):
            quick = np.linspace(0, len(cases) - 1, *mark.args).round().tolist()
        for index, case in enumerate(cases):
            if index not in quick:
                case.add_marker(pytest.mark.slow)
