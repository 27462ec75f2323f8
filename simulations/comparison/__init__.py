"""Several methods, budgets, codecs and seeds on one data set."""

from simulations.comparison.plan import parse
from simulations.comparison.running import run

__all__ = ["parse", "run"]
