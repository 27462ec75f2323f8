"""Simulate one federated run, on any engine."""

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

# About the most rows that are held against --bounds. More find rarer faults, and take longer.
_MAX_BOUNDS_CHECK_ROWS = 10_000


def check_runnable(settings: Settings) -> None:
    """Refuse all that can be refused before the data is read, since reading can take long."""
    if settings.out:
        RunFolder(settings.out).check_usable(settings)
    if settings.is_deep:
        require_extra("torch", "deep", f"--strategy {settings.strategy}")
    if settings.epsilon and (settings.engine == "processes" or settings.noise == "secure"):
        require_secure_noise()

    # These three are called only for the errors that they raise.
    make_strategy(settings)
    if settings.engine != "local":
        registry.importable_name(settings.strategy)
    if not settings.ray_address:  # on a Ray cluster, only the workers need the device
        find_device(settings.device)


def run(
    settings: Settings, on_round: RoundCallback | None = None, sites: list[Table] | None = None
) -> list[RoundRecord]:
    """Simulate a run on the engine that the settings name, and return a record of each round.

    Without `sites`, their tables are loaded as the settings say. `on_round` gets each round's
    record as the round ends.
    """
    check_runnable(settings)
    sites = sites or load_sites(settings)
    settings = replace(settings, clients=len(sites))
    if sparse_site := next((site for site in sites if is_sparse(site.x)), None):
        check_sparse_supported(sparse_site, settings)
        settings = replace(settings, profile="off")

    if settings.secure:
        _check_masked_sites(sites, settings)
    if settings.bounds:
        _warn_about_bounds(sites, settings)
    if settings.person:
        _warn_about_shared_persons(sites)
    elif settings.epsilon and not settings.group and _has_writers(sites):
        note(ROW_LEVEL_PRIVACY_NOTE)

    if settings.engine != "local":
        settings = _for_other_processes(settings)
    engine = import_module(f"simulations.engines.{settings.engine}")
    records: list[RoundRecord] = engine.run(settings, sites, on_round)
    return records


def _check_masked_sites(sites: list[Table], settings: Settings) -> None:
    """Give the sites' notes and faults, which under masks reach neither server nor run folder."""
    for site in sites:
        for message in site.notes:
            note(prefix_with_site(site.name, message))
        if settings.uses_handwriting_features and len(site.x):
            check_images(site.x, site.name, bool(site.levels))


def _warn_about_bounds(sites: list[Table], settings: Settings) -> None:
    """Give the notes on --bounds that real sites would each give their own user."""
    stride = sum(len(site.x) for site in sites) // _MAX_BOUNDS_CHECK_ROWS + 1
    samples = [
        replace(site, mapped=None).select(np.arange(0, len(site.x), stride)) for site in sites
    ]

    # The run itself gives the notes of this pooling, and reports these faults.
    try:
        with show_notes_with(lambda _: None):
            table = pool_tables(samples, "The data", settings.missing)
        bounds = read_bounds(str(settings.bounds))
        clusters_raw_columns = settings.prepare == "none"
        declared = list(declared_columns(bounds, table, settings.label, clusters_raw_columns))
    except FedkrError:
        return

    for message in bounds_warnings(declared, table.exact_levels):
        note(message)


def _warn_about_shared_persons(sites: list[Table]) -> None:
    """Warn if an id of --person occurs at several sites, each of which spends ε on it."""
    ids_by_site = (set(site.persons.tolist()) for site in sites if site.persons is not None)
    n_sites_by_id = Counter(chain.from_iterable(ids_by_site))
    n_shared = sum(1 for n_sites in n_sites_by_id.values() if n_sites > 1)
    if n_shared:
        note(
            f"{n_shared:,} ids of --person occur at several sites. If those are the same people, "
            "one who is at k sites has about k times the ε, and so less protection."
        )


def _has_writers(sites: list[Table]) -> bool:
    return any(site.writers is not None for site in sites)


def _for_other_processes(settings: Settings) -> Settings:
    """Name the strategy and the file of --bounds so that another process can find them."""
    settings = replace(settings, strategy=registry.importable_name(settings.strategy))
    if settings.bounds and not is_range(settings.bounds):
        settings = replace(settings, bounds=str(Path(settings.bounds).expanduser().absolute()))
    return settings
