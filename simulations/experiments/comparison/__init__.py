"""Compare several methods, budgets, codecs and seeds on one data set.

Read the files in this order:

- `plan` checks the options, before any data is read.
- `planned_runs` lists the runs, with the settings of each.
- `running` finds the runs that are missing, gathers all the rounds, and writes the folder.
- `parallel` shares those runs among the cores, and `single_run` makes one.
- `references` fits the models that are no federation, and `scoring` scores on the pooled rows.
"""

from simulations.experiments.comparison.plan import make_plan
from simulations.experiments.comparison.running import run

__all__ = ["make_plan", "run"]
