"""One simulated run, on any engine."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from itertools import chain
from pathlib import Path

import numpy as np

from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.core.sparse import is_sparse
from fedkr.data.bounds import is_range, read_bounds
from fedkr.data.images import check_images
from fedkr.data.readers.sparse import check_sparse
from fedkr.data.sources import load_sites, pool
from fedkr.data.table import Table
from fedkr.errors import FedkrError, note, notes_shown_by, of_site, require
from fedkr.privacy.noise import require_secure_noise
from fedkr.settings import Settings
from fedkr.settings.privacy import ROWS_NOT_PERSONS
from fedkr.storage.run_folder import RunFolder
from simulations.reporting.declared import declarations, misfits
from strategies import make_strategy
from strategies.server.loop import OnRound, Row

_CHECKED_ROWS = 10_000


def check_runnable(settings: Settings) -> None:
    """What can be refused before the data is read, which can take long."""
    if settings.out:
        RunFolder(settings.out).check_usable(settings)
    if settings.deep:
        require("torch", "deep", f"--strategy {settings.strategy}")
    if settings.epsilon and (settings.engine == "processes" or settings.noise == "secure"):
        require_secure_noise()
    make_strategy(settings)
    if settings.engine != "local":
        registry.for_other_processes(settings.strategy)
    if not settings.ray_address:  # there only the workers need it
        find_device(settings.device)


def run(
    settings: Settings, on_round: OnRound | None = None, sites: list[Table] | None = None
) -> list[Row]:
    check_runnable(settings)
    sites = sites or load_sites(settings)
    settings = replace(settings, clients=len(sites))
    if sparse := next((site for site in sites if is_sparse(site.x)), None):
        check_sparse(sparse, settings)
        settings = replace(settings, profile="off")
    for site in sites if settings.secure else ():  # these reach neither server nor run folder
        for remark in site.notes:
            note(of_site(site.name, remark))
        if settings.prepares and len(site.x):
            check_images(site.x, site.name, bool(site.levels))
    if settings.bounds:
        _remark_on_bounds(sites, settings)
    if settings.person:
        _remark_on_persons(sites)
    elif settings.epsilon and not settings.group and any(s.writers is not None for s in sites):
        note(ROWS_NOT_PERSONS)
    if settings.engine != "local":
        settings = replace(settings, strategy=registry.for_other_processes(settings.strategy))
        if settings.bounds and not is_range(settings.bounds):
            settings = replace(settings, bounds=str(Path(settings.bounds).expanduser().absolute()))
    engine = import_module(f"simulations.engines.{settings.engine}")
    rows: list[Row] = engine.run(settings, sites, on_round)
    return rows


def _remark_on_bounds(sites: list[Table], settings: Settings) -> None:
    """What real sites would each tell their own user."""
    step = sum(len(site.x) for site in sites) // _CHECKED_ROWS + 1
    some = [replace(site, mapped=None).select(np.arange(0, len(site.x), step)) for site in sites]
    try:
        with notes_shown_by(lambda _: None):
            table = pool(some, "The data", settings.missing)
        bounds, clustered = read_bounds(str(settings.bounds)), settings.prepare == "none"
        declared = list(declarations(bounds, table, settings.label, clustered))
    except FedkrError:  # the run itself tells of those faults, and gives those notes
        return
    for remark in misfits(declared, table.exact_levels):
        note(remark)


def _remark_on_persons(sites: list[Table]) -> None:
    each = (set(site.persons.tolist()) for site in sites if site.persons is not None)
    if shared := sum(count > 1 for count in Counter(chain.from_iterable(each)).values()):
        note(
            f"{shared:,} ids of --person occur at several sites. If those are the same people, one "
            "who is at k sites has about k times the ε, and so less protection."
        )
