"""Keep only some of a data set's writers, for --writers and --benchmark-writers."""

import numpy as np

from fedkr.core.model import Array
from fedkr.data.table import Table
from fedkr.errors import FedkrError, format_list
from fedkr.randomness import random_stream
from fedkr.settings import ReadSettings

# The ids of the 100 FEMNIST writers on whom the manual's figures were measured.
_BENCHMARK_IDS = """
f0003_42 f0084_19 f0100_42 f0106_05 f0135_03 f0195_27 f0207_46 f0280_20 f0354_10 f0533_32
f0555_35 f0558_01 f0577_19 f0582_44 f0655_10 f0690_26 f0694_49 f0705_35 f0710_08 f0811_49
f0814_03 f0841_10 f0844_42 f0851_41 f0853_05 f0855_46 f0859_01 f0915_03 f0927_44 f0940_45
f1010_11 f1014_23 f1020_31 f1051_38 f1081_19 f1110_03 f1113_16 f1174_47 f1216_32 f1240_01
f1253_43 f1288_23 f1352_27 f1381_00 f1473_30 f1519_36 f1532_16 f1593_46 f1604_07 f1609_27
f1685_23 f1750_06 f1751_08 f1758_36 f1769_04 f1789_37 f1818_11 f1832_47 f1847_26 f1908_49
f2054_13 f2096_00 f2098_02 f2195_64 f2328_92 f2365_62 f2369_56 f2445_82 f2454_73 f2500_50
f3243_44 f3315_23 f3343_18 f3408_47 f3453_15 f3502_45 f3507_42 f3519_18 f3559_23 f3583_09
f3610_45 f3623_42 f3626_35 f3637_45 f3664_18 f3666_48 f3673_48 f3691_47 f3720_15 f3733_48
f3807_11 f3808_45 f3831_41 f3849_21 f3911_34 f3950_44 f3954_30 f4064_46 f4081_24 f4083_30
"""
BENCHMARK_WRITERS = tuple(_BENCHMARK_IDS.split())


def select_writers(table: Table, settings: ReadSettings) -> Table:
    """Return the table with only the writers that the settings choose, if they choose any."""
    if not settings.chooses_writers:
        return table
    if table.groups is None:
        option = "--writers" if settings.writers else "--benchmark-writers"
        raise FedkrError(f"{table.name} has no writers or groups. Leave out {option}.")
    return table.select(rows_of_writers(table.groups, settings, table.name))


def rows_of_writers(groups: Array, settings: ReadSettings, source: str) -> Array:
    """Return the indices of the chosen writers' rows, given each row's writer in `groups`.

    The writers are the same whatever the seed, so that runs can be compared.
    """
    writers, writer_of_row = unique_groups(groups)
    if settings.benchmark_writers:
        writer_names = writers.astype(str)
        if lacking := sorted(set(BENCHMARK_WRITERS) - set(writer_names)):
            raise FedkrError(
                f"{source} lacks {len(lacking)} of the writers of --benchmark-writers: "
                f"{format_list(lacking, 3)}. Give the whole of FEMNIST, or use --writers."
            )
        return np.flatnonzero(np.isin(writer_names, BENCHMARK_WRITERS)[writer_of_row])

    n_wanted = settings.writers
    if n_wanted is not None and n_wanted > len(writers):
        raise FedkrError(
            f"--writers is {n_wanted:,}, but {source} has {len(writers):,}. Ask for fewer."
        )
    chosen = random_stream(0, "writers").permutation(len(writers))[:n_wanted]
    return np.flatnonzero(np.isin(writer_of_row, chosen))


def unique_groups(groups: Array) -> tuple[Array, Array]:
    """Return the groups' sorted names, and each row's index among them.

    It gives what `np.unique` does, but is quick on runs of one name, as files mostly have them.
    """
    starts_run = np.append(len(groups) > 0, groups[1:] != groups[:-1])
    run_starts = np.flatnonzero(starts_run)
    names, group_of_run = np.unique(groups[run_starts], return_inverse=True)
    run_lengths = np.diff(run_starts, append=len(groups))
    return names, group_of_run.repeat(run_lengths)
