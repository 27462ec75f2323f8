"""Make one run of a comparison, and keep the record by which a resume knows that it is done."""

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

_RECORD_FILE = "compared.json"
_FORMAT = "fedkr compared run"
_FORMAT_VERSION = 1


class ComparedRunResult(NamedTuple):
    """A run's result is what the comparison needs of it. Its fields are stored by their names."""

    rows: list[RoundRecord]  # its rounds
    notes: list[str]
    sites: int  # how many


def execute_run(planned: PlannedRun, sites: list[Table], digest: str) -> ComparedRunResult:
    """Make a run, and record its result in its folder. `digest` stands for the data."""
    settings = planned.settings
    is_reference = planned.method in REFERENCE_METHODS
    notes: list[str] = []
    with show_notes_with(notes.append):
        # A comparison draws every round, so it shows where a run has not converged.
        warnings.simplefilter("ignore", ConvergenceNote)
        if settings.dropout:
            # Absent sites are what was asked for.
            warnings.simplefilter("ignore", AbsenceNote)
        if is_reference:
            rounds = [fit_reference(settings, sites, alone=planned.method == EACH_SITE_ALONE)]
        else:
            rounds = _run_federated(settings, sites)
    result = ComparedRunResult(rounds, notes, len(sites))

    if settings.out:
        folder = RunFolder(settings.out)
        if is_reference:
            folder.write_config(settings, {"sets": settings.sets, "clients": len(sites)})
        record = {"asked": _run_identity(settings, digest)} | result._asdict()
        write_versioned_json(folder.path / _RECORD_FILE, _FORMAT, _FORMAT_VERSION, record)
    return result


def load_finished_run(settings: Settings, digest: str) -> ComparedRunResult | None:
    """Read the result of the same run on the same data, or return None if none has ended."""
    try:
        path = Path(str(settings.out), _RECORD_FILE)
        record = read_versioned_json(path, _FORMAT, _FORMAT_VERSION)
        # An option that an earlier release lacked had its default there.
        recorded_identity = settings_fixed_on_resume(Settings()) | record["asked"]
        if recorded_identity != _run_identity(settings, digest):
            return None
        return ComparedRunResult(record["rows"], record["notes"], record["sites"])
    except NewerFormatError:
        raise
    except (OSError, FedkrError, KeyError, TypeError):
        # Little is lost, since the run's checkpoint is still there.
        return None


def _run_identity(settings: Settings, digest: str) -> dict[str, Any]:
    """Return all that must be the same for a recorded result to stand for this run."""
    length = {"rounds": settings.rounds, "tol": settings.tol}
    return settings_fixed_on_resume(settings) | length | {"data": digest}


def _run_federated(settings: Settings, sites: list[Table]) -> list[RoundRecord]:
    """Simulate a federation, and return its rounds, the last with the model's silhouette."""
    with tempfile.TemporaryDirectory(prefix="fedkr-") as scratch:
        folder = settings.out or scratch
        rounds = runner.run(replace(settings, out=folder), sites=sites)
        # Under --noise secure a simulation tells no true figure.
        if settings.noise != "secure":
            saved = SavedModel.load(folder)
            scorer = PooledScorer(sites, saved.schema, settings.site_effects, settings.seed)
            rounds[-1] = rounds[-1] | {"silhouette": scorer.silhouette(saved, settings.strategy)}
    return rounds
