"""Who takes part: the handshake, the agreed columns and scaling, and nodes that come late."""

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np
from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.core.scaling import Scaling, merge_moments
from fedkr.data.agreement import agree, order, remark_on_levels
from fedkr.data.going_on import conformed, first_model, kept_scaling
from fedkr.data.moments import feature_moments, scaling_for
from fedkr.data.table import natural_order
from fedkr.errors import (
    AbsenceNote,
    FedkrError,
    FedkrWarning,
    RunStopped,
    ScreenNote,
    listing,
    note,
    of_site,
)
from fedkr.limits import Sizes
from fedkr.protocol.body import HELLO, Body, get_list
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import Hello, Setup
from fedkr.queries.scores import NO_LABEL
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.storage.schema import Schema
from fedkr.study.rounding import count_in_words, least_for_spreads, rough_moments
from fedkr.study.suppression import too_small
from strategies.server.doubts import ColumnWatch
from strategies.server.messages import MessageBatch, NodeFailed, Problem, Reply, causes
from strategies.server.transport import ByteCounter, exchange

SITE_STATE = ("prepared", "answered", "in_step", "bytes_up", "inertia")  # for a checkpoint
_SETTLE = 5.0  # seconds without a new node, where nobody said how many to expect
_SURELY_SEEN = 20  # times the floor: the rows of a cluster that some site has enough of


@dataclass(eq=False)
class Site:
    """What the server knows of one site."""

    name: str
    node: int
    hello: Hello
    classes: Array | None  # the federation's number for each of its labels
    prepared: bool = False  # it has the setup
    answered: list[int] = field(default_factory=list)  # the rounds whose model it took
    in_step: bool = False  # it still holds the model of the last of those
    bytes_up: int = 0
    inertia: float | None = None

    @property
    def rows(self) -> int:
        return self.hello.rows

    @property
    def has_rows(self) -> bool:
        """To train on, or held out."""
        return bool(self.rows or self.hello.held_out)

    @property
    def can_send(self) -> bool:
        """Whether it has the rows for even one vector."""
        return self.rows >= self.hello.floor

    def holds(self, round: int | None) -> bool:
        """Whether it still has that round's model."""
        return self.in_step and self.answered[-1] == round


class Federation:
    """The sites of a run, what they have agreed on, and the bytes that have passed."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.traffic = settings, ByteCounter()
        self.sites: list[Site] = []  # by name, because node ids change from run to run
        self.absent = 0  # nodes that were expected, and have not come
        self.first = first_model(settings.init) if settings.init else None
        self.schema = Schema(0)
        self.scaling = Scaling()
        self.moments: Array = np.zeros((3, 0))
        self.watch = ColumnWatch(self.schema, self.scaling)
        self.greeting: Callable[[], Body] = dict  # what a site is told with its hello
        self.needs_moments = settings.needs_moments  # of the columns, before round 1
        self.highest_floor = 1  # of the sites' own, with those that have left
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
    def phase(self) -> str:
        """What a message calls the trips outside the rounds."""
        return "The study" if self.traffic.scoring else "The start"

    @property
    def senders(self) -> list[Site]:
        return [site for site in self.sites if site.can_send]

    @property
    def least_published(self) -> int:
        """The smallest count that a study shows."""
        return self.settings.least_published([self.highest_floor])

    @property
    def least_logged(self) -> int:
        """The same for the run's tables and notes, which stay whole unless somebody has asked."""
        return self.settings.least_logged(self.least_published)

    @property
    def kind_of_site_notes(self) -> type[FedkrWarning]:
        """Under a threshold, notes with the sites' figures go to the screen alone."""
        return ScreenNote if self.least_logged > 1 else FedkrWarning

    @property
    def _has_small_site(self) -> bool:
        """Whether figures on single sites must stay out of the run's files."""
        rows = np.array([site.rows for site in self.sites])
        return bool(too_small(rows, least_for_spreads(self.least_logged)).any())

    def is_thin(self, sizes: Sizes) -> bool:
        """Whether a cluster of average size may well be under the floor at every site."""
        floors = sum(max(site.hello.floor, self.settings.min_cluster_size) for site in self.sites)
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
        return self.settings.scaling_of(any(site.hello.real for site in self.sites))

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
        self.absent = expected - len(self.sites)
        self._check_present(expected)
        self._agree()

    def _check_present(self, expected: int) -> None:
        if len(self.sites) < max(1, self.settings.quorum * expected):
            raise FedkrError(
                f"Only {len(self.sites)} of {expected or 'the'} nodes answered in time. "
                "Start the others, raise --connect-timeout, or lower --clients or --quorum."
            )
        if self.absent:
            note(
                f"Only {len(self.sites)} of {expected} nodes are there. The others can join later."
            )

    def adopt(self, agreed: Schema, has_levels: bool = True) -> None:
        """Take the sites' columns, or under --init the model's, which they must fit."""
        self.schema = conformed(agreed, self.first.schema, has_levels) if self.first else agreed

    def scale_by(self, rows: int, peak: float, columns: Array) -> None:
        """Choose the scaling, from the moments of so many `rows` and the largest magnitude."""
        self.moments = feature_moments(columns, self.schema)
        self.has_gaps = bool((self.moments[0] < rows).any())
        rule = self.scaling_method, self.settings.missing
        mend = ", or has fewer values than --min-cluster-size, at every site"
        told = self.moments
        if self.settings.min_cluster_size > 1:  # every site gets the scaling
            told = rough_moments(told, rows, fills=self.settings.missing == "mean")
        given = self.schema, *rule, rows, peak, told, mend
        self.scaling = kept_scaling(self.first, lambda: scaling_for(*given))
        self.watch = ColumnWatch(self.schema, self.scaling, self.least_logged, self._has_small_site)

    def centre(self, centred: bool) -> None:
        """Have the sites centre their rows for the next queries, or stop that."""
        self.centred = centred
        for site in self.sites:
            site.prepared = False

    def admit(self, grid: Grid, online: set[int], round: int) -> None:
        """Greet nodes that came late, or back under a new id. Failures are tried less often."""
        new = [n for n in sorted(online - self._greeted) if round % 2 ** self._attempts[n] == 0]
        problems = self._greet(grid, new, round) if new else {}
        self._tell_remarks()
        for node, problem in problems.items():
            self.note_problems(f"Round {round}: new node ", {str(node): problem}, ".")

    def note_problems(self, before: str, problems: Mapping[str, Problem], after: str) -> None:
        """Tell of the problems of sites, by their names, in a sentence that has these two ends."""
        whole = f"{before}{causes(problems)}{after}"
        public = f"{before}{causes(problems, public=True)}{after}"
        self.note_with_stand_in(whole, public)

    def note_with_stand_in(self, whole: str, public: str) -> None:
        """Show a note that may quote rows or counts. Under a threshold, files keep `public`."""
        note(ScreenNote(whole, stand_in=public) if self.least_logged > 1 else whole)

    def setup_for(self, site: Site) -> Setup | None:
        if site.prepared:
            return None
        own, agreed = site.hello.schema, self.schema
        alike = (own.width, own.columns) == (agreed.width, agreed.columns)
        alike &= not (agreed.levels or agreed.handwriting or agreed.unit)
        return Setup(self.scaling, None if alike else agreed.without_counts(), centred=self.centred)

    def sample(self, round: int) -> list[Site]:
        """The sites that take part in a round, by seed and round."""
        sites, size = self._sampled_from()
        picks = stream(self.settings.seed, "sample", round).permutation(len(sites))[:size]
        return [sites[at] for at in picks]

    def sample_in_turn(self, round: int) -> list[Site]:
        """Likewise, but every site has a turn before the order is shuffled again."""
        sites, size = self._sampled_from()
        cycle, turn = divmod(round - 1, math.ceil(len(sites) / size))
        order = stream(self.settings.seed, "sample", cycle + 1).permutation(len(sites))
        return [sites[at] for at in np.roll(order, -turn * size)[:size]]

    def _sampled_from(self) -> tuple[list[Site], int]:
        sites = [site for site in self.sites if site.rows]
        return sites, max(1, math.ceil(self.settings.fraction * len(sites) - 1e-9))

    def settle(
        self, when: str, batch: MessageBatch, sites: dict[int, Site], needed: set[int]
    ) -> list[str]:
        """Name the clients that gave no usable reply, and stop if too few did."""
        failed = {site: batch.problems[n] for n, site in sites.items() if n in batch.problems}
        for site in failed:
            site.prepared = site.in_step = False  # it may have restarted
        problems = {site.name: problem for site, problem in failed.items()}
        replied = len(needed - batch.problems.keys())
        if replied < max(1, self.settings.quorum * len(needed)):
            lost = f"{when} lost its quorum: {replied} of {len(needed)} clients replied;"
            mend = "Bring them back, or lower --quorum or raise --timeout"
            if all(problem.fault is Fault.PLUG_IN for problem in problems.values()):
                lost, mend = f"{when} stopped in the strategy's own code:", "Correct it"
            shared = f"{lost} {causes(problems, public=True)}."
            raise RunStopped(f"{lost} {causes(problems)}.", mend, shared=shared)
        partly = f"{when} covers only some clients:"
        if any(problem.fault is not Fault.SILENT for problem in problems.values()):
            self.note_problems(f"{partly} ", problems, ".")
        elif problems:
            note(f"{partly} {causes(problems)}.", AbsenceNote)
        return list(problems)

    def _greet(self, grid: Grid, nodes: list[int], round: int) -> dict[int, Problem]:
        batch = MessageBatch(self.traffic, 0, self.settings.timeout)
        for node in nodes:
            self._attempts[node] += 1
            batch.add(node, HELLO, self.greeting())
        replies = exchange(grid, batch.messages, self.settings.timeout)
        newcomers = sorted(batch.read(replies, self._site), key=lambda s: (s.name, s.hello.digest))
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
            self.highest_floor = max(self.highest_floor, site.hello.own_floor)
            self._remarks += [of_site(site.name, remark) for remark in site.hello.notes]
        self.watch.floor = self.least_logged
        self.sites.sort(key=lambda site: natural_order(site.name))
        return batch.problems

    def _tell_remarks(self) -> None:
        for remark in self._remarks:
            note(remark, self.kind_of_site_notes)
        self._remarks = []

    def _site(self, reply: Reply) -> Site:
        hello, classes = Hello.read(reply.main), None
        if "classes" in reply.score:
            labels = get_list(reply.score, "classes", str)
            numbers = [self._classes.setdefault(label, len(self._classes)) for label in labels]
            classes = np.array(numbers, np.int64)
        return Site(hello.name, reply.node, hello, classes, bytes_up=reply.size)

    def _may_join(self, site: Site, round: int) -> bool:
        """False for a site that can't join, and for one that has merely come back."""
        for known in self.sites:
            if (known.hello.name, known.hello.digest) == (site.hello.name, site.hello.digest):
                self.highest_floor = max(self.highest_floor, site.hello.own_floor)
                known.node, known.prepared, known.in_step = site.node, False, False
                note(f"Round {round}: {known.name} is back.")
                return False
        try:
            both = [("the federation", self.schema), (site.name, site.hello.schema)]
            if agree(both, self.settings.missing).width > self.schema.width:
                raise FedkrError("It has columns that the run lacks. Exclude them there.")
        except FedkrError as error:
            refused = f"Round {round}: {site.name} can't join."
            self.note_with_stand_in(f"{refused} {error}", refused)
            return False
        self.absent = max(0, self.absent - 1)
        note(
            f"Round {round}: {site.name} joins late. The scaling and any levels stay as they were."
        )
        return True

    def _agree(self) -> None:
        hellos = [site.hello for site in self.sites if site.rows]
        if not hellos:
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        schemas = [(site.name, site.hello.schema) for site in self.sites if site.has_rows]
        self.adopt(agree(schemas, self.settings.missing))
        remark_on_levels(self.schema, schemas, self.kind_of_site_notes)
        training = [site for site in self.sites if site.rows or not site.hello.held_out]
        mute = [site for site in training if not site.can_send]
        if tiny := [f"{s.name} ({count_in_words(s.rows, self.least_logged)})" for s in mute]:
            note(
                "These clients have fewer rows than min-cluster-size, so they send no vector "
                f"and are only scored: {listing(tiny)}."
            )
        described = {
            site: self._moments(site) for site in self.sites if site.hello.moments is not None
        }
        self.scale_by(
            sum(site.rows for site in described),
            max(hello.peak for hello in hellos),
            merge_moments(described.values(), self.schema.described),
        )
        for site, own in described.items():
            self.watch.add_moments(site.name, own[:, self.schema.origins])
            site.hello = replace(site.hello, moments=None)

    def _moments(self, site: Site) -> Array:
        """In the agreed order, with none for a column that was blank there."""
        assert site.hello.moments is not None
        if self.schema.handwriting:
            return site.hello.moments
        columns = order(site.hello.schema, self.schema, site.name)
        return np.pad(site.hello.moments, ((0, 0), (0, 1)))[:, columns]
