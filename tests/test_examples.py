"""Every public class and function has an example in its docstring, and the example is right."""

import doctest
import inspect
import sys
from importlib import import_module

import numpy
import pytest

import clients
import fedkr
import simulations
import strategies

PUBLIC = [f"{p.__name__}:{n}" for p in (fedkr, strategies, clients, simulations) for n in p.__all__]
PUBLIC += [f"fedkr.core.design:{n}" for n in ("balanced_sizes", "most_cells", "bounds_on_sets")]
PUBLIC += ["fedkr.core.metrics:label_scores", "fedkr.settings:Settings", "fedkr.options:option"]
PUBLIC += [f"fedkr.deep:KhatriRao{name}" for name in ("DKM", "IDEC", "Neighbours")]
IMPORTED = {"numpy": numpy, "fedkr": fedkr, "clients": clients}


@pytest.mark.sampled(3)
@pytest.mark.notes("The clusters have collapsed")
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    module, _, member = name.partition(":")
    if module == "fedkr.deep":
        pytest.importorskip("torch")
    public = getattr(import_module(module), member)
    names = vars(sys.modules[public.__module__]) | IMPORTED
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, bool(tried)) == (0, True)
