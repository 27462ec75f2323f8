"""Several methods, budgets, codecs and seeds on one data set."""

from simulations.experiments.comparison.plan import make_plan
from simulations.experiments.comparison.running import run

__all__ = ["make_plan", "run"]
