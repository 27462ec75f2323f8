"""A pytest plug-in that fails a test for any note that it does not expect.

A test expects a note with `pytest.warns`, or with `pytest.mark.notes(PATTERN, ...)`.
"""

import re
import warnings

import pytest

from fedkr.errors import FedkrWarning
from fedkr.notes import ConvergenceNote

# Tests take few rounds on purpose. A command prints this note, and so loses its class.
_FEW_ROUNDS = "The model was still improving"
# No seed fixes secure noise, so any such run may give these.
_BY_CHANCE = ["under 5 rows", "lost in the noise", "outside the", "no clusters"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup(item):
    return (yield from _checking_notes(item))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    return (yield from _checking_notes(item))


def _checking_notes(item):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FedkrWarning)
        warnings.simplefilter("ignore", ConvergenceNote)
        result = yield
    patterns = [pattern for mark in item.iter_markers("notes") for pattern in mark.args]
    said = " ".join(str(warning.message) for warning in caught)
    if "Expect noise" in said and "This simulation draws" not in said:
        patterns += _BY_CHANCE
    unexpected = []
    for warning in caught:
        text = str(warning.message)
        if not issubclass(warning.category, FedkrWarning):
            warnings.warn_explicit(text, warning.category, warning.filename, warning.lineno)
        elif not any(re.search(pattern, text) for pattern in [_FEW_ROUNDS, *patterns]):
            unexpected.append(f"Unexpected note: {text}")
    if unexpected:
        pytest.fail("\n".join(dict.fromkeys(unexpected)), pytrace=False)
    return result
