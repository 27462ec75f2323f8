"""One run of a comparison, and the record by which a resume knows that it is done."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from fedkr.data.table import Table
from fedkr.errors import AbsenceNote, ConvergenceNote, FedkrError, NewerFormat, notes_shown_by
from fedkr.settings import Settings
from fedkr.storage.archive import read_record, write_record
from fedkr.storage.model_file import SavedModel
from fedkr.storage.run_folder import RunFolder, what_it_computes
from simulations import runner
from simulations.experiments.comparison.entries import Entry
from simulations.experiments.comparison.references import reference_row
from simulations.experiments.comparison.scoring import Scorer
from simulations.options import ALONE, REFERENCES
from strategies.server.loop import Row

_FILE, _FORMAT, _VERSION = "compared.json", "fedkr compared run", 1


class Outcome(NamedTuple):
    rows: list[Row]  # its rounds
    notes: list[str]
    sites: int


def outcome_of(entry: Entry, sites: list[Table], digest: str) -> Outcome:
    """`digest` stands for the data."""
    settings = entry.settings
    with notes_shown_by((notes := list[str]()).append):
        warnings.simplefilter("ignore", ConvergenceNote)  # a comparison draws every round
        if settings.dropout:
            warnings.simplefilter("ignore", AbsenceNote)  # that is what was asked for
        if entry.method in REFERENCES:
            rows = [reference_row(settings, sites, entry.method == ALONE)]
        else:
            rows = _federated(settings, sites)
    outcome = Outcome(rows, notes, len(sites))
    if settings.out:
        folder = RunFolder(settings.out)
        if entry.method in REFERENCES:
            folder.write_config(settings, {"sets": settings.sets, "clients": len(sites)})
        record = {"asked": _asked(settings, digest)} | outcome._asdict()
        write_record(folder.path / _FILE, _FORMAT, _VERSION, record)
    return outcome


def kept_outcome(settings: Settings, digest: str) -> Outcome | None:
    """That of the same run on the same data, if it has ended."""
    try:
        record = read_record(Path(str(settings.out), _FILE), _FORMAT, _VERSION)
        # An option that an earlier release lacked had its default there.
        same = (what_it_computes(Settings()) | record["asked"]) == _asked(settings, digest)
        return Outcome(*(record[name] for name in Outcome._fields)) if same else None
    except NewerFormat:
        raise
    except (OSError, FedkrError, KeyError, TypeError):  # the run's checkpoint is still there
        return None


def _asked(settings: Settings, digest: str) -> dict[str, Any]:
    length = {"rounds": settings.rounds, "tol": settings.tol}
    return what_it_computes(settings) | length | {"data": digest}


def _federated(settings: Settings, sites: list[Table]) -> list[Row]:
    with tempfile.TemporaryDirectory(prefix="fedkr-") as scratch:
        rows = runner.run(replace(settings, out=(folder := settings.out or scratch)), sites=sites)
        if settings.noise != "secure":  # where a simulation tells no true figure
            saved = SavedModel.load(folder)
            scorer = Scorer(sites, saved.schema, settings.site_effects, settings.seed)
            rows[-1] = rows[-1] | {"silhouette": scorer.silhouette(saved, settings.strategy)}
    return rows
