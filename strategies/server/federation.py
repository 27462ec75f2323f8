"""Keep track of who takes part: the handshake, the agreed columns and scaling, and late nodes."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import count

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, merge_moments
from fedkr.data.features.moments import feature_moments, scaling_for
from fedkr.data.features.warm_start import conform_schema, load_warm_start_model, warm_start_scaling
from fedkr.data.sites.agreement import agree_on_schema, warn_about_levels
from fedkr.data.table import natural_sort_key
from fedkr.errors import FedkrError, FedkrWarning, RunStopped, format_list
from fedkr.limits import Sizes
from fedkr.notes import AbsenceNote, ScreenOnlyNote, note, prefix_with_site
from fedkr.protocol.body import HELLO_MESSAGE, Body, get_list
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import Hello, Setup
from fedkr.queries.scores import NO_LABEL
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from fedkr.study.rounding import (
    coarsen_rare_moments,
    format_published_count,
    min_rows_for_dispersion,
)
from fedkr.study.suppression import is_small_count
from strategies.server.column_checks import ColumnChecker
from strategies.server.message_batch import (
    MessageBatch,
    NodeFailed,
    NodeProblem,
    NodeReply,
    describe_problems,
)
from strategies.server.site import Site
from strategies.server.transport import ByteCounter, exchange

# Where nobody said how many nodes to expect, the run starts after so long without a new one.
_QUIET_SECONDS = 5.0
_CONNECT_POLL_SECONDS = 0.1

# Some site probably has enough rows of a cluster that has this many times the sum of the sites'
# minimum sizes, and surely of one that has that many times their mean.
_ENOUGH_TIMES_SUM_OF_MINIMA = 1.5
_ENOUGH_TIMES_MEAN_OF_MINIMA = 20


class Federation:
    """A federation holds the sites of a run, what they have agreed on, and the bytes so far."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.traffic = ByteCounter()
        self.init_model = load_warm_start_model(settings.init) if settings.init else None

        # The sites.
        self.sites: list[Site] = []  # sorted by name, because node ids change from run to run
        self.n_absent = 0  # nodes that were expected, and have not come
        self.highest_min_cluster_size = 1  # that a site has set, also one that has left
        self.greeting: Callable[[], Body] = dict  # makes the message that asks a site for its hello
        self._n_greetings: Counter[int] = Counter()  # by node, answered or not
        self._introduced_nodes: set[int] = set()  # those that have sent a sound hello
        self._held_notes: list[str] = []  # of the sites' readers, until the threshold is known

        # The table.
        self.schema = Schema(0)
        self.scaling = Scaling()
        self.needs_moments = settings.needs_moments  # of the columns, before round 1
        # Each feature's count, mean and squared deviations, unscaled, with shape (3, n_features).
        self.moments: Array = np.zeros((3, 0))
        self.has_gaps = False  # as far as the moments tell
        self.centred = False  # for a start, each site's rows are about that site's mean
        self.column_checker = ColumnChecker(self.schema, self.scaling)
        self._class_numbers = {"": NO_LABEL}

    # What is known of the sites.

    @property
    def n_rows(self) -> int:
        """Return the number of rows to train on, of all the sites together."""
        return sum(site.n_rows for site in self.sites)

    @property
    def n_features(self) -> int:
        """Return the number of features of the agreed table."""
        return self.schema.n_features

    @property
    def senders(self) -> list[Site]:
        """Return the sites that have the rows for at least one vector."""
        return [site for site in self.sites if site.can_send]

    @property
    def variance(self) -> float | None:
        """Return the scaled rows' variance, summed over the features, if all were described."""
        counts, _, squared_deviations = self.moments
        if not self.needs_moments or counts.max(initial=0) < max(1, self.n_rows):
            return None
        return float((squared_deviations / self.scaling.scale**2).sum() / (self.n_rows or 1))

    def has_few_rows_per_cluster(self, sizes: Sizes) -> bool:
        """Say whether a cluster of average size may well be under the minimum at every site."""
        run_minimum = self.settings.min_cluster_size
        sum_of_minima = sum(max(site.hello.min_cluster_size, run_minimum) for site in self.sites)
        probably_enough = _ENOUGH_TIMES_SUM_OF_MINIMA * sum_of_minima
        surely_enough = _ENOUGH_TIMES_MEAN_OF_MINIMA * sum_of_minima / len(self.sites)
        return self.n_rows / max(sizes) < min(probably_enough, surely_enough)

    # The handshake.

    def connect(self, grid: Grid) -> None:
        """Wait for the expected nodes, up to the time limit, and agree on the table."""
        n_expected = self._wait_for_nodes(grid)
        self._show_held_notes()
        self.n_absent = n_expected - len(self.sites)
        self._check_enough_sites(n_expected)
        self._agree_on_table()

    def _wait_for_nodes(self, grid: Grid) -> int:
        """Greet the nodes once enough are online, and return how many there should be."""
        deadline = time.monotonic() + self.settings.connect_timeout
        n_expected = self.settings.clients or 0
        last_arrival = math.inf
        while True:
            online = set(grid.get_node_ids())
            now = time.monotonic()
            new_nodes = [node for node in sorted(online) if not self._n_greetings[node]]
            if new_nodes and (len(online) >= n_expected or now > deadline):
                self._greet_first_nodes(grid, new_nodes)
                if not n_expected:
                    n_expected = max(
                        (site.hello.n_simulated_nodes for site in self.sites), default=0
                    )
                last_arrival = time.monotonic()

            if n_expected:
                all_have_come = len(self._n_greetings) >= n_expected
            else:
                all_have_come = now - last_arrival > _QUIET_SECONDS
            if all_have_come or now > deadline:
                return max(n_expected, len(self._n_greetings))
            time.sleep(_CONNECT_POLL_SECONDS)

    def _greet_first_nodes(self, grid: Grid, nodes: list[int]) -> None:
        """Greet nodes before the run, which starts without a silent one, but not if one fails."""
        for node, problem in self._greet(grid, nodes, 0).items():
            if problem.fault is not Fault.SILENT:
                raise NodeFailed(node, problem)
            self.note_problems("Node ", {str(node): problem}, ", so the run starts without it.")

    def _greet(self, grid: Grid, nodes: list[int], round_number: int) -> dict[int, NodeProblem]:
        """Ask nodes for their hello, add those that may join, and return the others' problems."""
        batch = MessageBatch(self.traffic, 0, self.settings.timeout)
        for node in nodes:
            self._n_greetings[node] += 1
            batch.add(node, HELLO_MESSAGE, self.greeting())
        replies = exchange(grid, batch.messages, self.settings.timeout)
        newcomers = list(batch.read(replies, self._site_from_reply))
        newcomers.sort(key=lambda site: (site.name, site.hello.digest))

        taken_names = {site.name for site in self.sites}
        for site in newcomers:
            self._introduced_nodes.add(site.node)
            if round_number and not self._may_join_late(site, round_number):
                continue
            site.name = _unused_name(site.name, taken_names)
            taken_names.add(site.name)
            self.sites.append(site)
            self._record_min_cluster_size(site.hello)
            self._held_notes += [prefix_with_site(site.name, text) for text in site.hello.notes]

        self.column_checker.min_published = self.min_logged
        self.sites.sort(key=lambda site: natural_sort_key(site.name))
        return batch.problems

    def _site_from_reply(self, reply: NodeReply) -> Site:
        """Make a site from a node's hello, and give numbers to any classes that are new."""
        hello = Hello.from_body(reply.main)
        classes = None
        if "classes" in reply.score:
            labels = get_list(reply.score, "classes", str)
            for label in labels:
                self._class_numbers.setdefault(label, len(self._class_numbers))
            classes = np.array([self._class_numbers[label] for label in labels], np.int64)
        return Site(hello.name, reply.node, hello, classes, bytes_up=reply.size)

    def _record_min_cluster_size(self, hello: Hello) -> None:
        self.highest_min_cluster_size = max(
            self.highest_min_cluster_size, hello.site_min_cluster_size
        )

    def _check_enough_sites(self, n_expected: int) -> None:
        n_present = len(self.sites)
        if n_present < max(1, self.settings.quorum * n_expected):
            raise FedkrError(
                f"Only {n_present} of {n_expected or 'the'} nodes answered in time. "
                "Start the others, raise --connect-timeout, or lower --clients or --quorum."
            )
        if self.n_absent:
            note(f"Only {n_present} of {n_expected} nodes are there. The others can join later.")

    # The agreed table.

    def _agree_on_table(self) -> None:
        """Settle the columns, the levels and the scaling, from the sites' hellos."""
        peaks = [site.hello.peak for site in self.sites if site.n_rows]
        if not peaks:
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        schemas = [(site.name, site.hello.schema) for site in self.sites if site.has_rows]
        self.adopt_schema(agree_on_schema(schemas, self.settings.missing))
        warn_about_levels(self.schema, schemas, self.site_note_category)
        _warn_about_sites_with_too_few_rows(self.sites, self.min_logged)

        described = [site for site in self.sites if site.hello.moments is not None]
        site_moments = {site: site.moments_in_agreed_order(self.schema) for site in described}
        pooled_moments = merge_moments(site_moments.values(), self.schema.n_unexpanded_features)
        self.choose_scaling(sum(site.n_rows for site in described), max(peaks), pooled_moments)
        for site, moments in site_moments.items():
            self.column_checker.add_moments(site.name, moments[:, self.schema.feature_columns])
            site.hello = replace(site.hello, moments=None)

    def adopt_schema(self, agreed: Schema, has_levels: bool = True) -> None:
        """Take the sites' columns, or under --init the model's, which they must fit.

        Under masks the columns are known first, and `agreed` `has_levels` only later.
        """
        if self.init_model:
            self.schema = conform_schema(agreed, self.init_model.schema, has_levels)
        else:
            self.schema = agreed

    @property
    def scaling_method(self) -> str:
        """Return the value of --scale, whose default depends on whether any site is real."""
        return self.settings.resolve_scale_for(any(site.hello.is_real_site for site in self.sites))

    def choose_scaling(self, n_rows: int, peak: float, column_moments: Array) -> None:
        """Choose the scaling, from the moments of `n_rows` rows and their largest magnitude.

        `column_moments` has shape (3, n_columns), in the data's units.
        """
        self.moments = feature_moments(column_moments, self.schema)
        self.has_gaps = bool((self.moments[0] < n_rows).any())

        method = self.scaling_method
        missing = self.settings.missing
        moments = self.moments
        if self.settings.min_cluster_size > 1:  # every site gets the scaling
            moments = coarsen_rare_moments(moments, n_rows, fills=missing == "mean")
        hint = ", or has fewer values than --min-cluster-size, at every site"
        self.scaling = warm_start_scaling(
            self.init_model,
            lambda: scaling_for(self.schema, method, missing, n_rows, peak, moments, hint),
        )
        self.column_checker = ColumnChecker(
            self.schema, self.scaling, self.min_logged, self._has_small_site
        )

    def set_centring(self, centred: bool) -> None:
        """Have the sites centre their rows for the next queries, or stop that."""
        self.centred = centred
        for site in self.sites:
            site.has_setup = False

    def setup_for(self, site: Site) -> Setup | None:
        """Return how a site is to prepare its rows, or None if it knows that already."""
        if site.has_setup:
            return None
        agreed = self.schema
        site_schema = site.hello.schema
        same_columns = (site_schema.width, site_schema.columns) == (agreed.width, agreed.columns)
        needs_schema = (
            not same_columns or agreed.levels or agreed.handwriting or agreed.has_unit_rows
        )
        schema = agreed.without_counts() if needs_schema else None
        return Setup(self.scaling, schema, centred=self.centred)

    # The rounds.

    def admit_late_nodes(self, grid: Grid, online: set[int], round_number: int) -> None:
        """Greet nodes that came late, or back under a new id.

        After each greeting that fails, a node is tried half as often.
        """
        unknown_nodes = sorted(online - self._introduced_nodes)
        due = [node for node in unknown_nodes if round_number % 2 ** self._n_greetings[node] == 0]
        problems = self._greet(grid, due, round_number) if due else {}
        self._show_held_notes()
        for node, problem in problems.items():
            self.note_problems(f"Round {round_number}: new node ", {str(node): problem}, ".")

    def _may_join_late(self, site: Site, round_number: int) -> bool:
        """Say whether to add a site. One that has merely come back gets its old record again."""
        when = f"Round {round_number}"
        for known in self.sites:
            if (known.hello.name, known.hello.digest) == (site.hello.name, site.hello.digest):
                self._record_min_cluster_size(site.hello)
                known.node = site.node
                known.forget_setup_and_model()
                note(f"{when}: {known.name} is back.")
                return False

        try:
            schemas = [("the federation", self.schema), (site.name, site.hello.schema)]
            if agree_on_schema(schemas, self.settings.missing).width > self.schema.width:
                raise FedkrError("It has columns that the run lacks. Exclude them there.")
        except FedkrError as error:
            refusal = f"{when}: {site.name} can't join."
            self.note_with_redaction(f"{refusal} {error}", refusal)
            return False

        self.n_absent = max(0, self.n_absent - 1)
        note(f"{when}: {site.name} joins late. The scaling and any levels stay as they were.")
        return True

    def check_quorum(
        self, when: str, batch: MessageBatch, sites_by_node: dict[int, Site], needed: set[int]
    ) -> list[str]:
        """Name the sites that gave no usable reply, and stop if too few of the `needed` nodes did.

        `when` opens the message, as "Round 3" does.
        """
        problems = {}
        for node, site in sites_by_node.items():
            if node in batch.problems:
                problems[site.name] = batch.problems[node]
                site.forget_setup_and_model()  # it may have restarted

        n_replied = len(needed - batch.problems.keys())
        if n_replied < max(1, self.settings.quorum * len(needed)):
            raise _lost_quorum_error(when, n_replied, len(needed), problems)

        opening = f"{when} covers only some clients:"
        if any(problem.fault is not Fault.SILENT for problem in problems.values()):
            self.note_problems(f"{opening} ", problems, ".")
        elif problems:
            note(f"{opening} {describe_problems(problems)}.", AbsenceNote)
        return list(problems)

    # Notes, and the thresholds for the counts that they may show.

    @property
    def phase_label(self) -> str:
        """Return what a message calls the trips outside the rounds."""
        return "The study" if self.traffic.is_scoring else "The start"

    @property
    def min_published(self) -> int:
        """Return the smallest count that a study shows."""
        return self.settings.resolve_min_published([self.highest_min_cluster_size])

    @property
    def min_logged(self) -> int:
        """Return the smallest count that the run's tables and notes show.

        They stay whole unless somebody has asked for a threshold.
        """
        return self.settings.resolve_min_logged(self.min_published)

    @property
    def site_note_category(self) -> type[FedkrWarning]:
        """Return the category of notes with sites' figures: screen-only under a threshold."""
        return ScreenOnlyNote if self.min_logged > 1 else FedkrWarning

    @property
    def _has_small_site(self) -> bool:
        """Say whether figures on single sites must stay out of the run's files."""
        row_counts = np.array([site.n_rows for site in self.sites])
        return bool(is_small_count(row_counts, min_rows_for_dispersion(self.min_logged)).any())

    def note_problems(self, before: str, problems: Mapping[str, NodeProblem], after: str) -> None:
        """Tell of the problems of sites, by their names, in a sentence that has these two ends."""
        whole = f"{before}{describe_problems(problems)}{after}"
        public = f"{before}{describe_problems(problems, public=True)}{after}"
        self.note_with_redaction(whole, public)

    def note_with_redaction(self, whole: str, public: str) -> None:
        """Show a note that may quote rows or counts. Under a threshold, files keep `public`."""
        note(ScreenOnlyNote(whole, saved_text=public) if self.min_logged > 1 else whole)

    def _show_held_notes(self) -> None:
        for text in self._held_notes:
            note(text, self.site_note_category)
        self._held_notes = []


def _unused_name(name: str, taken: set[str]) -> str:
    """Add a number to a name that is taken, since every site may call its file data.csv."""
    if name not in taken:
        return name
    numbered = (f"{name} ({number})" for number in count(2))
    return next(candidate for candidate in numbered if candidate not in taken)


def _warn_about_sites_with_too_few_rows(sites: list[Site], min_logged: int) -> None:
    listed = []
    for site in sites:
        has_only_held_out_rows = not site.n_rows and site.hello.n_held_out
        if not site.can_send and not has_only_held_out_rows:
            listed.append(f"{site.name} ({format_published_count(site.n_rows, min_logged)})")
    if listed:
        note(
            "These clients have fewer rows than min-cluster-size, so they send no mean "
            f"and are only scored: {format_list(listed)}."
        )


def _lost_quorum_error(
    when: str, n_replied: int, n_needed: int, problems: dict[str, NodeProblem]
) -> RunStopped:
    if all(problem.fault is Fault.PLUG_IN for problem in problems.values()):
        opening = f"{when} stopped in the strategy's own code:"
        hint = "Correct it"
    else:
        opening = f"{when} lost its quorum: {n_replied} of {n_needed} clients replied;"
        hint = "Bring them back, or lower --quorum or raise --timeout"
    shared = f"{opening} {describe_problems(problems, public=True)}."
    return RunStopped(f"{opening} {describe_problems(problems)}.", hint, shared=shared)
