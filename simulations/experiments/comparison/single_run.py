"""One run of a comparison, and the record by which a resume knows that it is done."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fedkr.data.table import Table
from fedkr.errors import FedkrError, NewerFormatError
from fedkr.notes import AbsenceNote, ConvergenceNote, show_notes_with
from fedkr.settings import Settings
from fedkr.storage.archive import read_versioned_json, write_versioned_json
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder, settings_fixed_on_resume
from simulations import runner
from simulations.experiments.comparison.planned_runs import PlannedRun
from simulations.experiments.comparison.references import fit_reference
from simulations.experiments.comparison.scoring import PooledScorer
from simulations.method_names import EACH_SITE_ALONE, REFERENCE_METHODS
from strategies.server.loop import RoundRecord

_FILE, _FORMAT, _VERSION = "compared.json", "fedkr compared run", 1


class ComparedRunResult(NamedTuple):
    rows: list[RoundRecord]  # its rounds
    notes: list[str]
    sites: int


def execute_run(entry: PlannedRun, sites: list[Table], digest: str) -> ComparedRunResult:
    """`digest` stands for the data."""
    settings = entry.settings
    with show_notes_with((notes := list[str]()).append):
        warnings.simplefilter("ignore", ConvergenceNote)  # a comparison draws every round
        if settings.dropout:
            warnings.simplefilter("ignore", AbsenceNote)  # that is what was asked for
        if entry.method in REFERENCE_METHODS:
            rows = [fit_reference(settings, sites, entry.method == EACH_SITE_ALONE)]
        else:
            rows = _federated(settings, sites)
    outcome = ComparedRunResult(rows, notes, len(sites))
    if settings.out:
        folder = RunFolder(settings.out)
        if entry.method in REFERENCE_METHODS:
            folder.write_config(settings, {"sets": settings.sets, "clients": len(sites)})
        record = {"asked": _asked(settings, digest)} | outcome._asdict()
        write_versioned_json(folder.path / _FILE, _FORMAT, _VERSION, record)
    return outcome


def load_finished_run(settings: Settings, digest: str) -> ComparedRunResult | None:
    """That of the same run on the same data, if it has ended."""
    try:
        record = read_versioned_json(Path(str(settings.out), _FILE), _FORMAT, _VERSION)
        # An option that an earlier release lacked had its default there.
        same = (settings_fixed_on_resume(Settings()) | record["asked"]) == _asked(settings, digest)
        return (
            ComparedRunResult(*(record[name] for name in ComparedRunResult._fields))
            if same
            else None
        )
    except NewerFormatError:
        raise
    except (OSError, FedkrError, KeyError, TypeError):  # the run's checkpoint is still there
        return None


def _asked(settings: Settings, digest: str) -> dict[str, Any]:
    length = {"rounds": settings.rounds, "tol": settings.tol}
    return settings_fixed_on_resume(settings) | length | {"data": digest}


def _federated(settings: Settings, sites: list[Table]) -> list[RoundRecord]:
    with tempfile.TemporaryDirectory(prefix="fedkr-") as scratch:
        rows = runner.run(replace(settings, out=(folder := settings.out or scratch)), sites=sites)
        if settings.noise != "secure":  # where a simulation tells no true figure
            saved = SavedModel.load(folder)
            scorer = PooledScorer(sites, saved.schema, settings.site_effects, settings.seed)
            rows[-1] = rows[-1] | {"silhouette": scorer.silhouette(saved, settings.strategy)}
    return rows
