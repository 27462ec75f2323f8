"""Writing the run folder as a run goes."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, Self

from fedkr.core.metrics import METRICS
from fedkr.core.model import Array
from fedkr.data.table import natural_sort_key
from fedkr.errors import RunStopped
from fedkr.limits import format_sets
from fedkr.notes import record_notes
from fedkr.storage.folder_locks import lock_folder
from fedkr.storage.run_folder import (
    PROFILE_FILE,
    SITE_CLUSTERS_FILE,
    SIZES_FOLDER,
    START_FILE,
    RunFolder,
)
from fedkr.storage.study_results import Study
from fedkr.study.rounding import has_rounded_scores, round_label_scores
from fedkr.study.tables import (
    TableRecords,
    clusters_table,
    profile_table,
    sets_table,
    site_clusters_table,
    suppress_small_clusters,
)
from strategies.flower_adapter import ClusteringStrategy
from strategies.server.checkpoint import RunProgress, snapshot
from strategies.server.run_notes import RunNotes

_LONG_START = 5  # answers; before those a start may yet fail for its options, and leaves no folder
_WORK_A_SAVE = 20  # times as long as saving the start's log takes
_least_interval = ContextVar("least_interval", default=0.0)  # seconds between two saves


@contextmanager
def throttled_saving() -> Iterator[None]:
    """For many brief runs, where saving a round takes longer than playing it again would."""
    token = _least_interval.set(1.0)
    try:
        yield
    finally:
        _least_interval.reset(token)


class RunWriter:
    """While it is entered, it holds the folder, and keeps a copy of every note for notes.txt."""

    def __init__(self, strategy: ClusteringStrategy[Any]) -> None:
        self.strategy, self.settings = strategy, strategy.settings
        self.folder = RunFolder(self.settings.out) if self.settings.out else None
        self.site_aggregator = strategy.protection.site_aggregator
        self.notes = RunNotes()
        self._opened, self._has_old_study = False, self.settings.resume
        self._earlier_variance: float | None = None  # a resumed masked run does not ask again
        self._unsaved: RunProgress | None = None
        self._saved_at = time.monotonic()
        self._start_due = 0.0  # when the start's log is next saved

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.folder:
                stack.enter_context(lock_folder(self.folder.path))
                self.folder.check_usable(self.settings)
            stack.enter_context(record_notes(self.notes.lines))
            self._entered = stack.pop_all()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        with self._entered, suppress(OSError):  # which would hide the error itself
            if isinstance(error, KeyboardInterrupt | RunStopped):
                self._save_start(at_once=True)
            if error is not None and self._opened:
                self.notes.add_stop(error, self._floor)
                self._write_notes()

    def load_checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        return self.folder.read_checkpoint() if self.folder and self.settings.resume else None

    def log_the_start(self) -> None:
        """Keep a long start's answers in the folder, and take back those of a stopped one."""
        if self.folder is None:
            return
        log, traffic = self.strategy.start_log, self.strategy.traffic
        log.on_change = self._save_start
        if self.settings.resume and (saved := self.folder.read_start()):
            header, arrays = saved
            if self.site_aggregator.resume_start(header["identity"]):
                log.restore(arrays)
            traffic.totals.update(header["bytes"])
            traffic.trips += header["trips"]

    def _save_start(self, at_once: bool = False) -> None:
        log, traffic = self.strategy.start_log, self.strategy.traffic
        if self.folder is None or len(log.entries) < _LONG_START:
            return
        began = time.monotonic()
        if at_once or began >= self._start_due:
            self.claim_folder()
            header = {"bytes": traffic.totals, "trips": traffic.trips}
            self.folder.write_start(
                header | {"identity": self.site_aggregator.data_identity()}, log.arrays()
            )
            ended = time.monotonic()
            self._start_due = ended + max(1.0, _WORK_A_SAVE * (ended - began))

    def begin_rounds(self, progress: RunProgress) -> None:
        if self._opened:
            self._write_config({"finished": False})  # the start may have chosen the sets
        self.claim_folder()
        self.save(progress)
        self.strategy.start_log.entries.clear()
        if self.folder:
            self.folder.remove(START_FILE)

    def claim_folder(self) -> None:
        """An earlier run is cleared only now, when the new one is known to start."""
        if self.folder is None or self._opened:
            return
        if self.settings.overwrite:
            self.folder.clear()
        elif self.settings.resume and (self.folder.path / "config.json").exists():
            self._carry_over(self.folder)
        self._opened = True
        self._write_config({"finished": False})

    def _carry_over(self, folder: RunFolder) -> None:
        """Keep what a resume can't make anew, unless it was written under another threshold."""
        config = folder.read_config()
        self._earlier_variance = config.get("variance")
        outdated = self._shows_less_than(config)
        if outdated:
            folder.remove(SITE_CLUSTERS_FILE)
        self.notes.carry_over(folder, still_safe=not outdated)
        self._write_notes()

    def _shows_less_than(self, config: Mapping[str, Any]) -> bool:
        """Whether the threshold for the tables may be higher than in the run with that config."""
        before = config.get("least_published"), config["settings"].get("min-published") or None
        now = self.strategy.federation.min_published, self.settings.min_published
        return self._floor > 1 and now != before

    def save(self, progress: RunProgress) -> None:
        self._unsaved = progress
        # What a private round has spent is spent, so it can't be played again.
        if (
            self.site_aggregator.spends_privacy
            or time.monotonic() - self._saved_at >= _least_interval.get()
        ):
            self.flush()

    def flush(self) -> None:
        """The checkpoint goes first: a resume remakes the other files from it."""
        progress, self._unsaved, self._saved_at = self._unsaved, None, time.monotonic()
        if self.folder is None or progress is None:
            return
        self.folder.write_checkpoint(*snapshot(self.strategy, progress))
        self._write_notes()
        if not progress.round_records:
            return
        if self._has_old_study:
            self.folder.remove_study()
            self._has_old_study = False
        if self._tried:
            self.folder.write_table("sets.csv", self._tried)
        if saved := self.strategy.saved_model():
            saved.save(self.folder.path / "model.npz")
        if (
            self.strategy.current_round
        ):  # it is of an earlier model, and too large to write each round
            self.folder.remove(SITE_CLUSTERS_FILE)
        self.folder.write_table("rounds.csv", self._rounds(progress))
        sites = [
            {
                "client": s.name,
                "rows": s.rows if self.site_aggregator.sees_site_replies else None,
                "rounds": len(s.answered_rounds),
            }
            | {"inertia": s.inertia, "bytes_up": s.bytes_up}
            for s in self.strategy.federation.sites
        ]
        self.folder.write_table("clients.csv", suppress_small_clusters(sites, self._floor))
        if progress.cluster_sizes:
            self.folder.write_table(
                "clusters.csv", suppress_small_clusters(progress.cluster_sizes, self._floor)
            )

    @property
    def _floor(self) -> int:
        """Under which the run's own tables show no count."""
        return self.strategy.federation.min_logged

    def _rounds(self, progress: RunProgress, study: Study | None = None) -> TableRecords:
        """With the scores against the labels rounded, unless a `study` has them whole."""
        if self._floor == 1 or not has_rounded_scores(study, self._floor):
            return progress.round_records
        rows = self.strategy.federation.rows
        return [
            row | round_label_scores({n: row[n] for n in METRICS if n in row}, rows, self._floor)
            for row in progress.round_records
        ]

    @property
    def _tried(self) -> TableRecords:
        """The sizes that --sets auto has tried."""
        tried = self.strategy.state.tried_sets
        return tried.table() if tried and self.settings.auto_sets else []

    def _write_study(self, folder: RunFolder, progress: RunProgress, study: Study) -> None:
        saved = self.strategy.saved_model()
        assert saved is not None
        saved, size = saved.with_study(study), study.result_for()
        saved.save(folder.path / "model.npz")
        folder.write_table("rounds.csv", self._rounds(progress, study))
        clusters = suppress_small_clusters(progress.cluster_sizes, self._floor)
        blank = self._blank_cells(study)
        clusters = [own | {"rows": None} if own["cluster"] in blank else own for own in clusters]
        tables = {
            "clusters.csv": clusters_table(size, clusters),
            PROFILE_FILE: profile_table(size),
        }
        if size.silhouette is not None or self.settings.fits_several_models or self._tried:
            tables["sets.csv"] = sets_table(study, self._tried)
        for own in study.sizes if len(study.sizes) > 1 else ():
            saved.select_size(own.set_sizes).save(
                folder.path / SIZES_FOLDER / own.sets / "model.npz"
            )
            tables[f"{SIZES_FOLDER}/{own.sets}/{PROFILE_FILE}"] = profile_table(own)
            tables[f"{SIZES_FOLDER}/{own.sets}/clusters.csv"] = clusters_table(own)
        for name in (name for name in tables if tables[name]):
            folder.write_table(name, tables[name])

    def _blank_cells(self, study: Study | None) -> set[int]:
        """The study's counts can differ from the last round's, and so have other blanks."""
        sizes = study.result_for().rows if study and self._floor > 1 else []
        return {cell for cell, rows in enumerate(sizes) if rows is None}

    def finish(self, progress: RunProgress, study: Study | None) -> None:
        if self.folder and study:
            self._write_study(self.folder, progress, study)
        round = self.strategy.current_round
        counts = list(round.scores.sizes_by_site()) if self.folder and round else []
        counts.sort(key=lambda count: natural_sort_key(count[0]))  # so ties go as in clients.csv
        if self.folder and (
            by_site := site_clusters_table(counts, self._floor, self._blank_cells(study))
        ):
            self.folder.write_table(SITE_CLUSTERS_FILE, by_site)
        self._write_notes()
        self._write_config({"finished": True})

    def _write_config(self, status: Mapping[str, Any]) -> None:
        strategy, federation = self.strategy, self.strategy.federation
        facts: dict[str, Any] = {
            "sets": format_sets(strategy.sizes),
            "search": "exact" if strategy.has_exact_search else "approximate",
            "clients": len(federation.sites),
            "rows": federation.rows,
            "features": federation.features,
            "least_published": federation.min_published,
            "bytes_resume": strategy.traffic.totals["resume"],
        }
        if (variance := federation.variance) is not None:
            facts["variance"] = variance
        elif self._earlier_variance is not None:
            facts["variance"] = self._earlier_variance
        if self.folder:
            self.folder.write_config(
                self.settings, facts | self.site_aggregator.config_entries() | dict(status)
            )

    def _write_notes(self) -> None:
        self.notes.write(self.folder, self._floor)
