"""Who takes part: the handshake, the agreed columns and scaling, and nodes that come late."""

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
from fedkr.data.sites.agreement import agree_on_schema, site_column_indices, warn_about_levels
from fedkr.data.table import natural_sort_key
from fedkr.errors import FedkrError, FedkrWarning, RunStopped, format_list
from fedkr.limits import Sizes
from fedkr.notes import AbsenceNote, ScreenOnlyNote, note, prefix_with_site
from fedkr.protocol.body import HELLO_MESSAGE, Body, get_list
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import Hello, Setup
from fedkr.queries.scores import NO_LABEL
from fedkr.randomness import random_stream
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

_SETTLE = 5.0  # seconds without a new node, where nobody said how many to expect
_SURELY_SEEN = 20  # times the floor: the rows of a cluster that some site has enough of


class Federation:
    """The sites of a run, what they have agreed on, and the bytes that have passed."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.traffic = settings, ByteCounter()
        self.sites: list[Site] = []  # by name, because node ids change from run to run
        self.n_absent = 0  # nodes that were expected, and have not come
        self.init_model = load_warm_start_model(settings.init) if settings.init else None
        self.schema = Schema(0)
        self.scaling = Scaling()
        self.moments: Array = np.zeros((3, 0))
        self.column_checker = ColumnChecker(self.schema, self.scaling)
        self.greeting: Callable[[], Body] = dict  # what a site is told with its hello
        self.needs_moments = settings.needs_moments  # of the columns, before round 1
        self.highest_min_cluster_size = 1  # of the sites' own, with those that have left
        self.has_gaps = False  # as far as the moments tell
        self.centred = False  # for a start, each site's rows are about their own mean
        self._classes = {"": NO_LABEL}
        self._greeted: set[int] = set()
        self._attempts: Counter[int] = Counter()
        self._remarks: list[str] = []  # the readers', held until the threshold is known

    @property
    def rows(self) -> int:
        return sum(site.rows for site in self.sites)

    @property
    def phase_label(self) -> str:
        """What a message calls the trips outside the rounds."""
        return "The study" if self.traffic.is_scoring else "The start"

    @property
    def senders(self) -> list[Site]:
        return [site for site in self.sites if site.can_send]

    @property
    def min_published(self) -> int:
        """The smallest count that a study shows."""
        return self.settings.resolve_min_published([self.highest_min_cluster_size])

    @property
    def min_logged(self) -> int:
        """The same for the run's tables and notes, which stay whole unless somebody has asked."""
        return self.settings.resolve_min_logged(self.min_published)

    @property
    def site_note_category(self) -> type[FedkrWarning]:
        """Under a threshold, notes with the sites' figures go to the screen alone."""
        return ScreenOnlyNote if self.min_logged > 1 else FedkrWarning

    @property
    def _has_small_site(self) -> bool:
        """Whether figures on single sites must stay out of the run's files."""
        rows = np.array([site.rows for site in self.sites])
        return bool(is_small_count(rows, min_rows_for_dispersion(self.min_logged)).any())

    def has_few_rows_per_cluster(self, sizes: Sizes) -> bool:
        """Whether a cluster of average size may well be under the floor at every site."""
        floors = sum(
            max(site.hello.min_cluster_size, self.settings.min_cluster_size) for site in self.sites
        )
        return self.rows / max(sizes) < min(1.5 * floors, _SURELY_SEEN * floors / len(self.sites))

    @property
    def features(self) -> int:
        return self.schema.features

    @property
    def variance(self) -> float | None:
        """Of the scaled rows, summed over the features, if the sites have described them all."""
        counts, _, squares = self.moments
        if not self.needs_moments or counts.max(initial=0) < max(1, self.rows):
            return None
        return float((squares / self.scaling.scale**2).sum() / (self.rows or 1))

    @property
    def scaling_method(self) -> str:
        return self.settings.resolve_scale_for(any(site.hello.is_real_site for site in self.sites))

    def connect(self, grid: Grid) -> None:
        """Wait for the expected nodes, up to the time limit, and agree on the table."""
        deadline = time.monotonic() + self.settings.connect_timeout
        expected, last_arrival = self.settings.clients, math.inf
        while True:
            online, now = set(grid.get_node_ids()), time.monotonic()
            new = [node for node in sorted(online) if not self._attempts[node]]
            if new and (len(online) >= (expected or 0) or now > deadline):
                for node, problem in self._greet(grid, new, 0).items():
                    if problem.fault is not Fault.SILENT:
                        raise NodeFailed(node, problem)
                    self.note_problems(
                        "Node ", {str(node): problem}, ", so the run starts without it."
                    )
                expected = expected or max((s.hello.peers for s in self.sites), default=0)
                last_arrival = time.monotonic()
            full = len(self._attempts) >= expected if expected else now - last_arrival > _SETTLE
            if full or now > deadline:
                break
            time.sleep(0.1)
        self._tell_remarks()
        expected = max(expected or 0, len(self._attempts))
        self.n_absent = expected - len(self.sites)
        self._check_present(expected)
        self._agree_on_table()

    def _check_present(self, expected: int) -> None:
        if len(self.sites) < max(1, self.settings.quorum * expected):
            raise FedkrError(
                f"Only {len(self.sites)} of {expected or 'the'} nodes answered in time. "
                "Start the others, raise --connect-timeout, or lower --clients or --quorum."
            )
        if self.n_absent:
            note(
                f"Only {len(self.sites)} of {expected} nodes are there. The others can join later."
            )

    def adopt_schema(self, agreed: Schema, has_levels: bool = True) -> None:
        """Take the sites' columns, or under --init the model's, which they must fit."""
        self.schema = (
            conform_schema(agreed, self.init_model.schema, has_levels)
            if self.init_model
            else agreed
        )

    def choose_scaling(self, rows: int, peak: float, columns: Array) -> None:
        """Choose the scaling, from the moments of so many `rows` and the largest magnitude."""
        self.moments = feature_moments(columns, self.schema)
        self.has_gaps = bool((self.moments[0] < rows).any())
        rule = self.scaling_method, self.settings.missing
        mend = ", or has fewer values than --min-cluster-size, at every site"
        told = self.moments
        if self.settings.min_cluster_size > 1:  # every site gets the scaling
            told = coarsen_rare_moments(told, rows, fills=self.settings.missing == "mean")
        given = self.schema, *rule, rows, peak, told, mend
        self.scaling = warm_start_scaling(self.init_model, lambda: scaling_for(*given))
        self.column_checker = ColumnChecker(
            self.schema, self.scaling, self.min_logged, self._has_small_site
        )

    def set_centring(self, centred: bool) -> None:
        """Have the sites centre their rows for the next queries, or stop that."""
        self.centred = centred
        for site in self.sites:
            site.has_setup = False

    def admit_late_nodes(self, grid: Grid, online: set[int], round: int) -> None:
        """Greet nodes that came late, or back under a new id. Failures are tried less often."""
        new = [n for n in sorted(online - self._greeted) if round % 2 ** self._attempts[n] == 0]
        problems = self._greet(grid, new, round) if new else {}
        self._tell_remarks()
        for node, problem in problems.items():
            self.note_problems(f"Round {round}: new node ", {str(node): problem}, ".")

    def note_problems(self, before: str, problems: Mapping[str, NodeProblem], after: str) -> None:
        """Tell of the problems of sites, by their names, in a sentence that has these two ends."""
        whole = f"{before}{describe_problems(problems)}{after}"
        public = f"{before}{describe_problems(problems, public=True)}{after}"
        self.note_with_redaction(whole, public)

    def note_with_redaction(self, whole: str, public: str) -> None:
        """Show a note that may quote rows or counts. Under a threshold, files keep `public`."""
        note(ScreenOnlyNote(whole, stand_in=public) if self.min_logged > 1 else whole)

    def setup_for(self, site: Site) -> Setup | None:
        if site.has_setup:
            return None
        own, agreed = site.hello.schema, self.schema
        alike = (own.width, own.columns) == (agreed.width, agreed.columns)
        alike &= not (agreed.levels or agreed.handwriting or agreed.has_unit_rows)
        return Setup(self.scaling, None if alike else agreed.without_counts(), centred=self.centred)

    def sample(self, round: int) -> list[Site]:
        """The sites that take part in a round, by seed and round."""
        sites, size = self._sampled_from()
        picks = random_stream(self.settings.seed, "sample", round).permutation(len(sites))[:size]
        return [sites[at] for at in picks]

    def sample_in_turn(self, round: int) -> list[Site]:
        """Likewise, but every site has a turn before the order is shuffled again."""
        sites, size = self._sampled_from()
        cycle, turn = divmod(round - 1, math.ceil(len(sites) / size))
        order = random_stream(self.settings.seed, "sample", cycle + 1).permutation(len(sites))
        return [sites[at] for at in np.roll(order, -turn * size)[:size]]

    def _sampled_from(self) -> tuple[list[Site], int]:
        sites = [site for site in self.sites if site.rows]
        return sites, max(1, math.ceil(self.settings.fraction * len(sites) - 1e-9))

    def check_quorum(
        self, when: str, batch: MessageBatch, sites: dict[int, Site], needed: set[int]
    ) -> list[str]:
        """Name the clients that gave no usable reply, and stop if too few did."""
        failed = {site: batch.problems[n] for n, site in sites.items() if n in batch.problems}
        for site in failed:
            site.has_setup = site.has_last_model = False  # it may have restarted
        problems = {site.name: problem for site, problem in failed.items()}
        replied = len(needed - batch.problems.keys())
        if replied < max(1, self.settings.quorum * len(needed)):
            lost = f"{when} lost its quorum: {replied} of {len(needed)} clients replied;"
            mend = "Bring them back, or lower --quorum or raise --timeout"
            if all(problem.fault is Fault.PLUG_IN for problem in problems.values()):
                lost, mend = f"{when} stopped in the strategy's own code:", "Correct it"
            shared = f"{lost} {describe_problems(problems, public=True)}."
            raise RunStopped(f"{lost} {describe_problems(problems)}.", mend, shared=shared)
        partly = f"{when} covers only some clients:"
        if any(problem.fault is not Fault.SILENT for problem in problems.values()):
            self.note_problems(f"{partly} ", problems, ".")
        elif problems:
            note(f"{partly} {describe_problems(problems)}.", AbsenceNote)
        return list(problems)

    def _greet(self, grid: Grid, nodes: list[int], round: int) -> dict[int, NodeProblem]:
        batch = MessageBatch(self.traffic, 0, self.settings.timeout)
        for node in nodes:
            self._attempts[node] += 1
            batch.add(node, HELLO_MESSAGE, self.greeting())
        replies = exchange(grid, batch.messages, self.settings.timeout)
        newcomers = sorted(
            batch.read(replies, self._site_from_reply), key=lambda s: (s.name, s.hello.digest)
        )
        names = {site.name for site in self.sites}
        for site in newcomers:
            self._greeted.add(site.node)
            if round and not self._may_join(site, round):
                continue
            copies = (f"{site.hello.name} ({number})" for number in count(2))
            while site.name in names:  # every site may call its file data.csv
                site.name = next(copies)
            names.add(site.name)
            self.sites.append(site)
            self.highest_min_cluster_size = max(
                self.highest_min_cluster_size, site.hello.site_min_cluster_size
            )
            self._remarks += [prefix_with_site(site.name, remark) for remark in site.hello.notes]
        self.column_checker.min_published = self.min_logged
        self.sites.sort(key=lambda site: natural_sort_key(site.name))
        return batch.problems

    def _tell_remarks(self) -> None:
        for remark in self._remarks:
            note(remark, self.site_note_category)
        self._remarks = []

    def _site_from_reply(self, reply: NodeReply) -> Site:
        hello, classes = Hello.from_body(reply.main), None
        if "classes" in reply.score:
            labels = get_list(reply.score, "classes", str)
            numbers = [self._classes.setdefault(label, len(self._classes)) for label in labels]
            classes = np.array(numbers, np.int64)
        return Site(hello.name, reply.node, hello, classes, bytes_up=reply.size)

    def _may_join(self, site: Site, round: int) -> bool:
        """False for a site that can't join, and for one that has merely come back."""
        for known in self.sites:
            if (known.hello.name, known.hello.digest) == (site.hello.name, site.hello.digest):
                self.highest_min_cluster_size = max(
                    self.highest_min_cluster_size, site.hello.site_min_cluster_size
                )
                known.node, known.has_setup, known.has_last_model = site.node, False, False
                note(f"Round {round}: {known.name} is back.")
                return False
        try:
            both = [("the federation", self.schema), (site.name, site.hello.schema)]
            if agree_on_schema(both, self.settings.missing).width > self.schema.width:
                raise FedkrError("It has columns that the run lacks. Exclude them there.")
        except FedkrError as error:
            refused = f"Round {round}: {site.name} can't join."
            self.note_with_redaction(f"{refused} {error}", refused)
            return False
        self.n_absent = max(0, self.n_absent - 1)
        note(
            f"Round {round}: {site.name} joins late. The scaling and any levels stay as they were."
        )
        return True

    def _agree_on_table(self) -> None:
        hellos = [site.hello for site in self.sites if site.rows]
        if not hellos:
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        schemas = [(site.name, site.hello.schema) for site in self.sites if site.has_rows]
        self.adopt_schema(agree_on_schema(schemas, self.settings.missing))
        warn_about_levels(self.schema, schemas, self.site_note_category)
        training = [site for site in self.sites if site.rows or not site.hello.held_out]
        mute = [site for site in training if not site.can_send]
        if tiny := [f"{s.name} ({format_published_count(s.rows, self.min_logged)})" for s in mute]:
            note(
                "These clients have fewer rows than min-cluster-size, so they send no vector "
                f"and are only scored: {format_list(tiny)}."
            )
        described = {
            site: self._moments(site) for site in self.sites if site.hello.moments is not None
        }
        self.choose_scaling(
            sum(site.rows for site in described),
            max(hello.peak for hello in hellos),
            merge_moments(described.values(), self.schema.n_unexpanded_features),
        )
        for site, own in described.items():
            self.column_checker.add_moments(site.name, own[:, self.schema.feature_columns])
            site.hello = replace(site.hello, moments=None)

    def _moments(self, site: Site) -> Array:
        """In the agreed order, with none for a column that was blank there."""
        assert site.hello.moments is not None
        if self.schema.handwriting:
            return site.hello.moments
        columns = site_column_indices(site.hello.schema, self.schema, site.name)
        return np.pad(site.hello.moments, ((0, 0), (0, 1)))[:, columns]
