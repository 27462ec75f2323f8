"""Several methods, budgets, codecs and seeds on one data set."""

from simulations.experiments.comparison.plan import parse
from simulations.experiments.comparison.running import run

__all__ = ["parse", "run"]
