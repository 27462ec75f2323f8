"""Write the run folder as a run goes."""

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
from fedkr.study.rounding import count_labelled_rows, has_rounded_scores, round_label_scores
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

# A start's log is saved from so many answers on. Before those, a start may yet fail for its
# options, and should then leave no folder.
_MIN_ANSWERS_TO_SAVE_START = 5

# Between two saves of that log, the start works at least so long, and so many times as long as a
# save takes. Higher values spend less time on saving, and lose more work in a crash.
_MIN_SECONDS_BETWEEN_START_SAVES = 1.0
_WORK_OVER_SAVING_TIME = 20

# The least time between two checkpoints. It is 0, except within `throttled_saving`.
_THROTTLED_SECONDS_BETWEEN_SAVES = 1.0
_min_seconds_between_saves = ContextVar("min_seconds_between_saves", default=0.0)


@contextmanager
def throttled_saving() -> Iterator[None]:
    """Save at most once a second meanwhile.

    This is for many brief runs, where saving a round takes longer than playing it again would.
    """
    token = _min_seconds_between_saves.set(_THROTTLED_SECONDS_BETWEEN_SAVES)
    try:
        yield
    finally:
        _min_seconds_between_saves.reset(token)


class RunWriter:
    """A writer keeps the run folder up to date. Without `settings.out` it writes nothing.

    While it is entered, it holds the folder's lock, and keeps a copy of every note for notes.txt.
    The loop calls `load_checkpoint` or `log_the_start`, then `begin_rounds`, `save` after each
    round, and at last `finish`.
    """

    def __init__(self, strategy: ClusteringStrategy[Any]) -> None:
        self.strategy = strategy
        self.settings = strategy.settings
        self.folder = RunFolder(self.settings.out) if self.settings.out else None
        self.site_aggregator = strategy.protection.site_aggregator
        self.notes = RunNotes()
        self._has_claimed_folder = False
        self._may_have_old_study = self.settings.resume
        self._earlier_variance: float | None = None  # a resumed masked run does not ask again
        self._unsaved_progress: RunProgress | None = None
        self._last_save_time = time.monotonic()
        self._next_start_save_time = 0.0

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            if self.folder:
                stack.enter_context(lock_folder(self.folder.path))
                self.folder.check_usable(self.settings)
            stack.enter_context(record_notes(self.notes.lines))
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, error_type: Any, error: BaseException | None, traceback: Any) -> None:
        # A failure to write would hide the error itself.
        with self._exit_stack, suppress(OSError):
            if isinstance(error, KeyboardInterrupt | RunStopped):
                self._save_start(at_once=True)
            if error is not None and self._has_claimed_folder:
                self.notes.add_stop(error, self._min_logged)
                self._write_notes()

    @property
    def _min_logged(self) -> int:
        """Return the smallest count that the run's tables may show, which a late site can raise."""
        return self.strategy.federation.min_logged

    # Before the rounds.

    def load_checkpoint(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """Read the checkpoint's header and arrays, if the run resumes and has one."""
        return self.folder.read_checkpoint() if self.folder and self.settings.resume else None

    def log_the_start(self) -> None:
        """Keep a long start's answers in the folder, and take back those of a stopped one."""
        if self.folder is None:
            return
        log = self.strategy.start_log
        log.on_change = self._save_start

        stopped_start = self.folder.read_start() if self.settings.resume else None
        if stopped_start:
            header, arrays = stopped_start
            if self.site_aggregator.resume_start(header["identity"]):
                log.restore(arrays)
            traffic = self.strategy.traffic
            traffic.totals.update(header["bytes"])
            traffic.trips += header["trips"]

    def _save_start(self, at_once: bool = False) -> None:
        """Write the start's log if it is long enough, and a save is due or wanted `at_once`."""
        log = self.strategy.start_log
        if self.folder is None or len(log.entries) < _MIN_ANSWERS_TO_SAVE_START:
            return
        began = time.monotonic()
        if not at_once and began < self._next_start_save_time:
            return

        self.claim_folder()
        header = {
            "bytes": self.strategy.traffic.totals,
            "trips": self.strategy.traffic.trips,
            "identity": self.site_aggregator.data_identity(),
        }
        self.folder.write_start(header, log.arrays())

        ended = time.monotonic()
        interval = max(_MIN_SECONDS_BETWEEN_START_SAVES, _WORK_OVER_SAVING_TIME * (ended - began))
        self._next_start_save_time = ended + interval

    def claim_folder(self) -> None:
        """Begin to write in the folder, unless that is done.

        An earlier run is cleared only now, when the new one is known to start.
        """
        if self.folder is None or self._has_claimed_folder:
            return
        if self.settings.overwrite:
            self.folder.clear()
        elif self.settings.resume and (self.folder.path / "config.json").exists():
            self._carry_over(self.folder)
        self._has_claimed_folder = True
        self._write_config(finished=False)

    def _carry_over(self, folder: RunFolder) -> None:
        """Keep what a resume can't make anew, unless it was written under another threshold."""
        config = folder.read_config()
        self._earlier_variance = config.get("variance")
        is_outdated = self._may_show_less_than(config)
        if is_outdated:
            folder.remove(SITE_CLUSTERS_FILE)
        self.notes.carry_over(folder, still_safe=not is_outdated)
        self._write_notes()

    def _may_show_less_than(self, config: Mapping[str, Any]) -> bool:
        """Say whether the tables' threshold may be higher than in the run with that config."""
        before = (config.get("least_published"), config["settings"].get("min-published") or None)
        now = (self.strategy.federation.min_published, self.settings.min_published)
        return self._min_logged > 1 and now != before

    # The rounds.

    def begin_rounds(self, progress: RunProgress) -> None:
        """Save the model that the rounds begin with, and drop the start's log."""
        if self._has_claimed_folder:
            self._write_config(finished=False)  # the start may have chosen the sets
        self.claim_folder()
        self.save(progress)
        self.strategy.start_log.entries.clear()
        if self.folder:
            self.folder.remove(START_FILE)

    def save(self, progress: RunProgress) -> None:
        """Write the progress, or under `throttled_saving` perhaps hold it for the next `flush`."""
        self._unsaved_progress = progress
        # What a private round has spent is spent, so it can't be played again.
        if self.site_aggregator.spends_privacy or self._is_save_due():
            self.flush()

    def _is_save_due(self) -> bool:
        return time.monotonic() - self._last_save_time >= _min_seconds_between_saves.get()

    def flush(self) -> None:
        """Write any progress that is not saved yet.

        The checkpoint goes first, since a resume remakes the other files from it.
        """
        progress = self._unsaved_progress
        self._unsaved_progress = None
        self._last_save_time = time.monotonic()
        if self.folder is None or progress is None:
            return

        header, arrays = snapshot(self.strategy, progress)
        self.folder.write_checkpoint(header, arrays)
        self._write_notes()
        if progress.round_records:
            self._write_model_and_tables(self.folder, progress)

    def _write_model_and_tables(self, folder: RunFolder, progress: RunProgress) -> None:
        if self._may_have_old_study:
            folder.remove_study()
            self._may_have_old_study = False
        if tried_sets := self._tried_sets_table():
            folder.write_table("sets.csv", tried_sets)
        if saved := self.strategy.saved_model():
            saved.save(folder.path / "model.npz")
        if self.strategy.current_round:
            # It is of an earlier model, and too large to write each round.
            folder.remove(SITE_CLUSTERS_FILE)

        folder.write_table("rounds.csv", self._rounds_table(progress))
        folder.write_table("clients.csv", self._clients_table())
        if progress.cluster_sizes:
            clusters = suppress_small_clusters(progress.cluster_sizes, self._min_logged)
            folder.write_table("clusters.csv", clusters)

    def _rounds_table(self, progress: RunProgress, study: Study | None = None) -> TableRecords:
        """Return the rounds, with scores against labels rounded unless a `study` has them whole."""
        min_logged = self._min_logged
        if min_logged == 1 or not has_rounded_scores(study, min_logged):
            return progress.round_records

        n_rows = count_labelled_rows(study, self.settings.label, self.strategy.federation.n_rows)
        table = []
        for record in progress.round_records:
            label_scores = {name: record[name] for name in METRICS if name in record}
            table.append(record | round_label_scores(label_scores, n_rows, min_logged))
        return table

    def _clients_table(self) -> TableRecords:
        records = [
            {
                "client": site.name,
                "rows": site.n_rows if self.site_aggregator.sees_site_replies else None,
                "rounds": len(site.answered_rounds),
                "inertia": site.inertia,
                "bytes_up": site.bytes_up,
            }
            for site in self.strategy.federation.sites
        ]
        return suppress_small_clusters(records, self._min_logged)

    def _tried_sets_table(self) -> TableRecords:
        """Return the sizes that --sets auto has tried."""
        tried = self.strategy.state.tried_sets
        return tried.table() if tried and self.settings.auto_sets else []

    # After the rounds.

    def finish(self, progress: RunProgress, study: Study | None) -> None:
        """Write the study and each site's clusters, and mark the run as finished."""
        if self.folder:
            if study:
                self._write_study(self.folder, progress, study)
            self._write_site_clusters(self.folder, study)
        self._write_notes()
        self._write_config(finished=True)

    def _write_study(self, folder: RunFolder, progress: RunProgress, study: Study) -> None:
        """Write the model and the tables again with the study, and a folder for each size."""
        saved = self.strategy.saved_model()
        assert saved is not None
        saved = saved.with_study(study)
        chosen = study.result_for()
        saved.save(folder.path / "model.npz")
        folder.write_table("rounds.csv", self._rounds_table(progress, study))

        tables = {
            "clusters.csv": clusters_table(chosen, self._shown_cluster_sizes(progress, study)),
            PROFILE_FILE: profile_table(chosen),
        }
        tried_sets = self._tried_sets_table()
        if chosen.silhouette is not None or self.settings.fits_several_models or tried_sets:
            tables["sets.csv"] = sets_table(study, tried_sets)
        if len(study.sizes) > 1:
            for size in study.sizes:
                size_folder = f"{SIZES_FOLDER}/{size.sets}"
                saved.select_size(size.set_sizes).save(folder.path / size_folder / "model.npz")
                tables[f"{size_folder}/{PROFILE_FILE}"] = profile_table(size)
                tables[f"{size_folder}/clusters.csv"] = clusters_table(size)

        for name, table in tables.items():
            if table:
                folder.write_table(name, table)

    def _shown_cluster_sizes(self, progress: RunProgress, study: Study) -> TableRecords:
        """Return the last round's cluster sizes, without the small ones or the study's blanks."""
        clusters = suppress_small_clusters(progress.cluster_sizes, self._min_logged)
        blank_cells = self._blank_cells(study)
        return [
            cluster | {"rows": None} if cluster["cluster"] in blank_cells else cluster
            for cluster in clusters
        ]

    def _blank_cells(self, study: Study | None) -> set[int]:
        """Return the cells whose size the study hides.

        Its counts can differ from the last round's, and so have other blanks.
        """
        row_counts = study.result_for().rows if study and self._min_logged > 1 else []
        return {cell for cell, n_rows in enumerate(row_counts) if n_rows is None}

    def _write_site_clusters(self, folder: RunFolder, study: Study | None) -> None:
        last_round = self.strategy.current_round
        counts = list(last_round.scores.sizes_by_site()) if last_round else []
        # By the site's name, so that ties go as in clients.csv.
        counts.sort(key=lambda count: natural_sort_key(count[0]))
        if table := site_clusters_table(counts, self._min_logged, self._blank_cells(study)):
            folder.write_table(SITE_CLUSTERS_FILE, table)

    # At any stage.

    def _write_config(self, finished: bool) -> None:
        """Write config.json: the settings, and what the run has found out about itself."""
        strategy = self.strategy
        federation = strategy.federation
        entries: dict[str, Any] = {
            "sets": format_sets(strategy.sizes),
            "search": "exact" if strategy.has_exact_search else "approximate",
            "clients": len(federation.sites),
            "rows": federation.n_rows,
            "features": federation.n_features,
            "least_published": federation.min_published,
            "bytes_resume": strategy.traffic.totals["resume"],
        }
        if (variance := federation.variance) is not None:
            entries["variance"] = variance
        elif self._earlier_variance is not None:
            entries["variance"] = self._earlier_variance

        if self.folder:
            entries |= self.site_aggregator.config_entries()
            entries["finished"] = finished
            self.folder.write_config(self.settings, entries)

    def _write_notes(self) -> None:
        self.notes.write(self.folder, self._min_logged)
