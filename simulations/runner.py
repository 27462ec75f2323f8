"""One simulated run, on any engine."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from itertools import chain
from pathlib import Path

import numpy as np

from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.handwriting import check_images
from fedkr.data.loading.pooling import pool_tables
from fedkr.data.loading.sources import load_sites
from fedkr.data.row_checks import check_sparse_supported
from fedkr.data.sites.bounds import is_range, read_bounds
from fedkr.data.table import Table
from fedkr.errors import FedkrError, require_extra
from fedkr.notes import note, prefix_with_site, show_notes_with
from fedkr.privacy.noise import require_secure_noise
from fedkr.settings import Settings
from fedkr.settings.privacy import ROW_LEVEL_PRIVACY_NOTE
from fedkr.storage.run_folder import RunFolder
from simulations.reporting.bounds_check import bounds_warnings, declared_columns
from strategies import make_strategy
from strategies.server.loop import RoundCallback, RoundRecord

_CHECKED_ROWS = 10_000


def check_runnable(settings: Settings) -> None:
    """What can be refused before the data is read, which can take long."""
    if settings.out:
        RunFolder(settings.out).check_usable(settings)
    if settings.is_deep:
        require_extra("torch", "deep", f"--strategy {settings.strategy}")
    if settings.epsilon and (settings.engine == "processes" or settings.noise == "secure"):
        require_secure_noise()
    make_strategy(settings)
    if settings.engine != "local":
        registry.importable_name(settings.strategy)
    if not settings.ray_address:  # there only the workers need it
        find_device(settings.device)


def run(
    settings: Settings, on_round: RoundCallback | None = None, sites: list[Table] | None = None
) -> list[RoundRecord]:
    check_runnable(settings)
    sites = sites or load_sites(settings)
    settings = replace(settings, clients=len(sites))
    if sparse := next((site for site in sites if is_sparse(site.x)), None):
        check_sparse_supported(sparse, settings)
        settings = replace(settings, profile="off")
    for site in sites if settings.secure else ():  # these reach neither server nor run folder
        for remark in site.notes:
            note(prefix_with_site(site.name, remark))
        if settings.uses_handwriting_features and len(site.x):
            check_images(site.x, site.name, bool(site.levels))
    if settings.bounds:
        _remark_on_bounds(sites, settings)
    if settings.person:
        _remark_on_persons(sites)
    elif settings.epsilon and not settings.group and any(s.writers is not None for s in sites):
        note(ROW_LEVEL_PRIVACY_NOTE)
    if settings.engine != "local":
        settings = replace(settings, strategy=registry.importable_name(settings.strategy))
        if settings.bounds and not is_range(settings.bounds):
            settings = replace(settings, bounds=str(Path(settings.bounds).expanduser().absolute()))
    engine = import_module(f"simulations.engines.{settings.engine}")
    rows: list[RoundRecord] = engine.run(settings, sites, on_round)
    return rows


def _remark_on_bounds(sites: list[Table], settings: Settings) -> None:
    """What real sites would each tell their own user."""
    step = sum(len(site.x) for site in sites) // _CHECKED_ROWS + 1
    some = [replace(site, mapped=None).select(np.arange(0, len(site.x), step)) for site in sites]
    try:
        with show_notes_with(lambda _: None):
            table = pool_tables(some, "The data", settings.missing)
        bounds, clustered = read_bounds(str(settings.bounds)), settings.prepare == "none"
        declared = list(declared_columns(bounds, table, settings.label, clustered))
    except FedkrError:  # the run itself tells of those faults, and gives those notes
        return
    for remark in bounds_warnings(declared, table.exact_levels):
        note(remark)


def _remark_on_persons(sites: list[Table]) -> None:
    each = (set(site.persons.tolist()) for site in sites if site.persons is not None)
    if shared := sum(count > 1 for count in Counter(chain.from_iterable(each)).values()):
        note(
            f"{shared:,} ids of --person occur at several sites. If those are the same people, one "
            "who is at k sites has about k times the ε, and so less protection."
        )
