"""Who takes part under masks. The roster is fixed, and each site is known by its name and keys."""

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

_WITHOUT = (
    "To go on without it, pass --allow-missing too; unless there is --epsilon, the totals with and "
    "without it then reveal its own statistics."
)
_OTHER_COLUMNS = NodeProblem(Fault.FAILED, "failed: it has other columns than when the run began")


class MaskedFederation(Federation):
    """It knows the rows only as a total, and can do without a site only by --allow-missing."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.total_rows = 0  # of all the sites, those that were dropped too
        self.dropped: list[str] = []
        self.bounds: Array | None = None
        self.classes: tuple[str, ...] = ()
        self.projection: Projection | None = None  # within which a start looks at the rows
        self._seen: set[int] = set()  # the nodes that have been asked who they are

    @property
    def features(self) -> int:
        return len(self.projection.steps) if self.projection else self.schema.features

    @contextmanager
    def projected(self, projection: Projection) -> Iterator[None]:
        """Meanwhile the sites' rows have these directions for their features."""
        self.projection = projection
        try:
            yield
        finally:
            self.projection = None

    @property
    def categorical_columns(self) -> set[int]:
        """The agreed columns that some site reads as levels."""
        return {
            at
            for name, own in self.schemas
            for at, index in enumerate(
                site_column_indices(own, self.schema, name) if own.levels else ()
            )
            if index in own.levels
        }

    @property
    def rows(self) -> int:
        return self.total_rows

    @property
    def for_research(self) -> bool:
        return all(site.hello.for_research for site in self.sites)

    @property
    def schemas(self) -> list[tuple[str, Schema]]:
        return [(site.name, site.hello.schema) for site in self.sites if site.hello.schema.width]

    @property
    def setup(self) -> Setup:
        return Setup(
            self.scaling,
            self.schema.without_counts(),
            self.bounds,
            self.classes,
            self.centred,
            self.projection,
        )

    def admit_late_nodes(self, grid: Grid, online: set[int], round: int) -> None:
        """Nobody joins late: the totals before and after would differ by the newcomer's part."""

    def rosters(self) -> dict[Site, Roster]:
        ranked = sorted(self.sites, key=lambda site: site.hello.name)
        keys, colluding = list(map(_keys_of, ranked)), self.settings.colluding
        identities = {own.name: own.identity for own in keys}
        simulated = not any(site.hello.is_real_site for site in ranked)
        return {
            site: Roster(
                len(keys),
                at,
                [keys[n] for n in neighbour_positions(at, len(keys), colluding)],
                self.dropped,
                identities if site.hello.is_real_site else {},
                seeded=simulated,
            )
            for at, site in enumerate(ranked)
        }

    def restore_roster(self, names: list[str], dropped: list[str]) -> bool:
        """For a resume. Returns whether the sites are those of the earlier run."""
        now = {site.name for site in self.sites}
        if strangers := sorted(now - {*names, *dropped}):
            raise FedkrError(
                f"Can't resume: {format_list(strangers)} was not in the run, and under --secure nobody "
                "joins late. Start a new run."
            )
        if dropped and not self.settings.allow_missing:
            raise FedkrError(
                f"The run went on without {format_list(dropped)}, so a resume needs --allow-missing "
                "too. Totals with and without a site can reveal its own statistics."
            )
        gone = [name for name in names if name not in now]
        if gone and not self.settings.allow_missing:
            raise FedkrError(
                f"Can't resume: {format_list(gone)} is not connected. Start it. {_WITHOUT}"
            )
        self.dropped = [name for name in (*dropped, *gone) if name not in now]
        self.n_absent = 0
        return now == set(names)

    def unidentified_nodes(self, grid: Grid) -> list[int]:
        """Nodes that have yet to say who they are. A site that restarts may get a new id."""
        return sorted(set(grid.get_node_ids()) - self._seen)

    def has_any_reconnected(
        self, grid: Grid, lacking: dict[Site, NodeProblem], timeout: float
    ) -> bool:
        """Whether one of these sites is there under a new id. The others keep their keys."""
        self.renew_keys(grid, left := dict(lacking), timeout, known=False)
        return len(left) < len(lacking)

    def renew_keys(
        self, grid: Grid, lacking: dict[Site, NodeProblem], timeout: float, known: bool = True
    ) -> None:
        """Get new keys from these sites. Those that stay in `lacking` get the reason there."""
        online = set(grid.get_node_ids())
        by_node = {site.node: site for site in lacking if known}
        batch = MessageBatch(self.traffic, 0, timeout)
        for node in [*(node for node in by_node if node in online), *self.unidentified_nodes(grid)]:
            self._seen.add(node)
            batch.add(node, HELLO_MESSAGE, self.greeting())
        for new in list(batch.read(exchange(grid, batch.messages, timeout), self._site_from_reply)):
            namesakes = (site for site in lacking if site.hello.name == new.hello.name)
            site = by_node.get(new.node) or next(namesakes, None)
            if site is None or site not in lacking:
                note(f"{new.name} (node {new.node}) can't join a --secure run that has begun.")
            elif (site.hello.name, site.hello.schema) != (new.hello.name, new.hello.schema):
                lacking[site] = _OTHER_COLUMNS
            else:
                site.node, site.hello, site.has_setup = new.node, new.hello, False
                site.has_last_model = False
                self.highest_min_cluster_size = max(
                    self.highest_min_cluster_size, new.hello.site_min_cluster_size
                )
                site.bytes_up += new.bytes_up
                del lacking[site]
        for node, problem in batch.problems.items():
            if node in by_node and by_node[node] in lacking:
                lacking[by_node[node]] = problem
            elif node not in by_node:
                self.note_problems("New node ", {str(node): problem}, ".")

    def drop_sites(self, lacking: dict[Site, NodeProblem], when: str) -> None:
        """Stop the run, unless it may go on without these sites."""
        problems = {site.name: problem for site, problem in lacking.items()}
        left, everyone = len(self.sites) - len(lacking), len(self.sites) + len(self.dropped)
        needed = max(MIN_MASKED_SITES, self.settings.colluding + 1, self.settings.quorum * everyone)
        if left < needed or not self.settings.allow_missing:
            lost = f"{when} needs every site for its masks to cancel, but"
            raise RunStopped(
                f"{lost} {describe_problems(problems)}.",
                "Bring it back or raise --timeout",
                _WITHOUT if left >= needed else "",
                shared=f"{lost} {describe_problems(problems, public=True)}.",
            )
        self.note_problems(f"{when}: ", problems, ". The run goes on without it.")
        self.sites = [site for site in self.sites if site not in lacking]
        self.dropped += [site.hello.name for site in lacking]

    def _site_from_reply(self, reply: NodeReply) -> Site:
        site = super()._site_from_reply(reply)
        if site.hello.keys is None:
            raise BadMessage("it does not mask; give it secure=true in the run config too")
        return site

    def _check_present(self, expected: int) -> None:
        present, colluding = len(self.sites), self.settings.colluding
        if self.n_absent and not self.settings.allow_missing:
            raise FedkrError(
                f"Only {present} of {expected} nodes answered in time, and under --secure nobody "
                "joins late. Start the others, or raise --connect-timeout. Or pass "
                "--allow-missing, under which totals with and without a site can reveal its own."
            )
        if present < max(MIN_MASKED_SITES, colluding + 1, self.settings.quorum * expected):
            raise FedkrError(
                f"Only {present} sites answered. --secure needs {MIN_MASKED_SITES}, more than "
                "--colluding, and the --quorum. Start more."
            )
        if self.n_absent:
            note(f"Only {present} of {expected} nodes are there, and the run goes on without more.")

    def _agree_on_table(self) -> None:
        if not (schemas := self.schemas):
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        if len(schemas) < MIN_MASKED_SITES:
            raise FedkrError(
                f"Only {len(schemas)} sites have data, and --secure needs {MIN_MASKED_SITES}. Add more."
            )
        if twice := sorted(
            {site.hello.name for site in self.sites if site.name != site.hello.name}
        ):
            raise FedkrError(
                f"Several sites are called {format_list(twice)}, and under --secure a name stands for "
                "a key. Give each its own name in its node config."
            )
        self._seen = set(self._attempts)
        has_levels = not any(own.levels for _, own in schemas)  # then there are none to wait for
        self.adopt_schema(agree_on_columns(schemas, self.settings.missing), has_levels)


def _keys_of(site: Site) -> PublicKeys:
    assert site.hello.keys is not None
    return site.hello.keys
