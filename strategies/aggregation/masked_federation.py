"""Keep track of who takes part under masks.

The roster is fixed when the run begins, and each site is known by its name and its keys. A site
may restart, and come back with new keys or under a new node id, but nobody joins late.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.core.projection import Projection
from fedkr.data.sites.agreement import agree_on_columns, site_column_indices
from fedkr.errors import FedkrError, RunStopped, format_list
from fedkr.notes import note
from fedkr.privacy.keys import PublicKeys
from fedkr.privacy.masks import neighbour_positions
from fedkr.protocol.body import HELLO_MESSAGE, BadMessage
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import Setup
from fedkr.protocol.roster import Roster
from fedkr.settings import Settings
from fedkr.settings.privacy import MIN_MASKED_SITES
from fedkr.storage.schema import Schema
from strategies.server.federation import Federation
from strategies.server.message_batch import MessageBatch, NodeProblem, NodeReply, describe_problems
from strategies.server.site import Site
from strategies.server.transport import exchange

# The sites that still owe an answer, each with the reason.
PendingSites = dict[Site, NodeProblem]

_ALLOW_MISSING_HINT = (
    "To go on without it, pass --allow-missing too; unless there is --epsilon, the totals with and "
    "without it then reveal its own statistics."
)
_OTHER_COLUMNS = NodeProblem(Fault.FAILED, "failed: it has other columns than when the run began")


class MaskedFederation(Federation):
    """A masked federation knows its sites' rows only as a total.

    It can do without a site only under --allow-missing.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.total_rows = 0  # of all the sites, those that were dropped too
        self.dropped: list[str] = []  # the names of the sites that the run goes on without
        # Under --epsilon, the features' lows and highs in the data's units, shape (2, n_features).
        self.bounds: Array | None = None
        self.classes: tuple[str, ...] = ()  # the hashes of the classes' names
        self.projection: Projection | None = None  # within which a start looks at the rows
        self._asked_nodes: set[int] = set()  # those that have been asked who they are

    # What is known of the sites' tables.

    @property
    def n_rows(self) -> int:
        """Return the number of rows of all the sites together, as the totals have told it."""
        return self.total_rows

    @property
    def n_features(self) -> int:
        """Return the number of features, which within a projection is that of its directions."""
        return len(self.projection.steps) if self.projection else self.schema.n_features

    @contextmanager
    def projected(self, projection: Projection) -> Iterator[None]:
        """Give the sites' rows these directions for their features, for the time being."""
        self.projection = projection
        try:
            yield
        finally:
            self.projection = None

    @property
    def schemas(self) -> list[tuple[str, Schema]]:
        """Return the name and the schema of each site that has any columns."""
        return [(site.name, site.hello.schema) for site in self.sites if site.hello.schema.width]

    @property
    def categorical_columns(self) -> set[int]:
        """Return the positions of the agreed columns that some site reads as levels."""
        positions = set()
        for name, site_schema in self.schemas:
            if not site_schema.levels:
                continue
            site_columns = site_column_indices(site_schema, self.schema, name)
            for position, site_column in enumerate(site_columns):
                if site_column in site_schema.levels:
                    positions.add(position)
        return positions

    @property
    def for_research(self) -> bool:
        """Say whether every site is a simulated one that tells exact figures beside noisy ones."""
        return all(site.hello.for_research for site in self.sites)

    # What the sites are sent.

    @property
    def setup(self) -> Setup:
        """Return how the sites are to prepare their rows, which is the same for all of them."""
        return Setup(
            self.scaling,
            self.schema.without_counts(),
            self.bounds,
            self.classes,
            self.centred,
            self.projection,
        )

    def rosters(self) -> dict[Site, Roster]:
        """Return each site's roster: its position, and the keys of the neighbours it masks with."""
        sites = sorted(self.sites, key=lambda site: site.hello.name)
        site_keys = [_public_keys(site) for site in sites]
        identities = {keys.name: keys.identity for keys in site_keys}
        all_simulated = not any(site.hello.is_real_site for site in sites)

        rosters = {}
        for position, site in enumerate(sites):
            neighbours = neighbour_positions(position, len(sites), self.settings.colluding)
            rosters[site] = Roster(
                len(sites),
                position,
                [site_keys[neighbour] for neighbour in neighbours],
                self.dropped,
                identities if site.hello.is_real_site else {},
                seeded=all_simulated,
            )
        return rosters

    # Sites that restart, leave or come late.

    def admit_late_nodes(self, grid: Grid, online: set[int], round_number: int) -> None:
        """Admit nobody, since the totals before and after would differ by the newcomer's part."""

    def unidentified_nodes(self, grid: Grid) -> list[int]:
        """Return the nodes that have yet to say who they are. A restarted site may be one."""
        return sorted(set(grid.get_node_ids()) - self._asked_nodes)

    def has_any_reconnected(self, grid: Grid, pending: PendingSites, timeout: float) -> bool:
        """Say whether one of these sites is there under a new id. The others keep their keys."""
        still_pending = dict(pending)
        self.renew_keys(grid, still_pending, timeout, only_new_nodes=True)
        return len(still_pending) < len(pending)

    def renew_keys(
        self, grid: Grid, pending: PendingSites, timeout: float, only_new_nodes: bool = False
    ) -> None:
        """Greet the `pending` sites again, and any unidentified nodes, to get their new keys.

        A site that answers leaves `pending`, and those that stay get the reason there.
        """
        online = set(grid.get_node_ids())
        sites_by_node = {} if only_new_nodes else {site.node: site for site in pending}
        batch = MessageBatch(self.traffic, 0, timeout)
        known_nodes = [node for node in sites_by_node if node in online]
        for node in known_nodes + self.unidentified_nodes(grid):
            self._asked_nodes.add(node)
            batch.add(node, HELLO_MESSAGE, self.greeting())

        replies = exchange(grid, batch.messages, timeout)
        for greeted in list(batch.read(replies, self._site_from_reply)):
            name = greeted.hello.name
            namesakes = (site for site in pending if site.hello.name == name)
            site = sites_by_node.get(greeted.node) or next(namesakes, None)
            if site is None or site not in pending:
                note(
                    f"{greeted.name} (node {greeted.node}) can't join a --secure run that has "
                    "begun."
                )
            elif (site.hello.name, site.hello.schema) != (name, greeted.hello.schema):
                pending[site] = _OTHER_COLUMNS
            else:
                self._take_new_hello(site, greeted)
                del pending[site]

        for node, problem in batch.problems.items():
            if node not in sites_by_node:
                self.note_problems("New node ", {str(node): problem}, ".")
            elif sites_by_node[node] in pending:
                pending[sites_by_node[node]] = problem

    def _take_new_hello(self, site: Site, greeted: Site) -> None:
        """Give a known site the node and the keys with which it has just been `greeted`."""
        site.node = greeted.node
        site.hello = greeted.hello
        site.forget_setup_and_model()
        self._record_min_cluster_size(greeted.hello)
        site.bytes_up += greeted.bytes_up

    def drop_sites(self, missing: PendingSites, when: str) -> None:
        """Go on without these sites, or stop the run if it may not.

        `when` opens the message, as "Round 3" does.
        """
        problems = {site.name: problem for site, problem in missing.items()}
        n_remaining = len(self.sites) - len(missing)
        enough_remain = n_remaining >= self._min_sites(len(self.sites) + len(self.dropped))
        if not enough_remain or not self.settings.allow_missing:
            opening = f"{when} needs every site for its masks to cancel, but"
            is_silent = any(problem.fault is Fault.SILENT for problem in problems.values())
            raise RunStopped(
                f"{opening} {describe_problems(problems)}.",
                "Bring it back or raise --timeout" if is_silent else "Correct that",
                _ALLOW_MISSING_HINT if enough_remain else "",
                shared=f"{opening} {describe_problems(problems, public=True)}.",
            )

        self.note_problems(f"{when}: ", problems, ". The run goes on without it.")
        self.sites = [site for site in self.sites if site not in missing]
        self.dropped += [site.hello.name for site in missing]

    def restore_roster(self, names: list[str], dropped: list[str]) -> bool:
        """Check the present sites against an earlier run's, and say whether they are the same.

        That run had the sites `names`, and went on without those `dropped`.
        """
        present = {site.name for site in self.sites}
        if strangers := sorted(present - {*names, *dropped}):
            raise FedkrError(
                f"Can't resume: {format_list(strangers)} was not in the run, and under --secure "
                "nobody joins late. Start a new run."
            )
        if dropped and not self.settings.allow_missing:
            raise FedkrError(
                f"The run went on without {format_list(dropped)}, so a resume needs "
                "--allow-missing too. Totals with and without a site can reveal its own statistics."
            )
        gone = [name for name in names if name not in present]
        if gone and not self.settings.allow_missing:
            raise FedkrError(
                f"Can't resume: {format_list(gone)} is not connected. Start it. "
                f"{_ALLOW_MISSING_HINT}"
            )

        self.dropped = [name for name in (*dropped, *gone) if name not in present]
        self.n_absent = 0
        return present == set(names)

    def _min_sites(self, n_expected: int) -> float:
        """Return the fewest sites that the masks, --colluding and --quorum all allow."""
        settings = self.settings
        return max(MIN_MASKED_SITES, settings.colluding + 1, settings.quorum * n_expected)

    # The steps of `Federation.connect` that differ under masks.

    def _site_from_reply(self, reply: NodeReply) -> Site:
        site = super()._site_from_reply(reply)
        if site.hello.keys is None:
            raise BadMessage("it does not mask; give it secure=true in the run config too")
        return site

    def _check_enough_sites(self, n_expected: int) -> None:
        n_present = len(self.sites)
        if self.n_absent and not self.settings.allow_missing:
            raise FedkrError(
                f"Only {n_present} of {n_expected} nodes answered in time, and under --secure "
                "nobody joins late. Start the others, or raise --connect-timeout. Or pass "
                "--allow-missing, under which totals with and without a site can reveal its own."
            )
        if n_present < self._min_sites(n_expected):
            raise FedkrError(
                f"Only {n_present} sites answered. --secure needs {MIN_MASKED_SITES}, more than "
                "--colluding, and the --quorum. Start more."
            )
        if self.n_absent:
            note(
                f"Only {n_present} of {n_expected} nodes are there, and the run goes on without "
                "more."
            )

    def _agree_on_table(self) -> None:
        """Agree on the columns alone. The levels and the scaling take totals, and come later."""
        schemas = self.schemas
        if not schemas:
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        if len(schemas) < MIN_MASKED_SITES:
            raise FedkrError(
                f"Only {len(schemas)} sites have data, and --secure needs {MIN_MASKED_SITES}. "
                "Add more."
            )
        # The greeting has numbered any site whose name was taken.
        shared_names = {site.hello.name for site in self.sites if site.name != site.hello.name}
        if shared_names:
            raise FedkrError(
                f"Several sites are called {format_list(sorted(shared_names))}, and under --secure "
                "a name stands for a key. Give each its own name in its node config."
            )

        self._asked_nodes = set(self._n_greetings)
        # Without categorical columns there are no levels to wait for.
        levels_are_known = not any(schema.levels for _, schema in schemas)
        self.adopt_schema(agree_on_columns(schemas, self.settings.missing), levels_are_known)


def _public_keys(site: Site) -> PublicKeys:
    assert site.hello.keys is not None
    return site.hello.keys
