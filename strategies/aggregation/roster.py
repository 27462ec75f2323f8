"""Who takes part under masks. The roster is fixed, and each site is known by its name and keys."""

from collections.abc import Iterator
from contextlib import contextmanager

from flwr.serverapp import Grid

from fedkr.core.model import Array
from fedkr.core.projection import Projection
from fedkr.data.agreement import agree_on_columns, order
from fedkr.errors import FedkrError, RunStopped, listing, note
from fedkr.privacy.keys import PublicKeys
from fedkr.privacy.masks import neighbours
from fedkr.protocol.body import HELLO, BadMessage
from fedkr.protocol.faults import Fault
from fedkr.protocol.handshake import Setup
from fedkr.protocol.roster import Roster
from fedkr.settings import Settings
from fedkr.settings.privacy import LEAST_SITES
from fedkr.storage.schema import Schema
from strategies.server.messages import MessageBatch, Problem, Reply, causes
from strategies.server.sites import Federation, Site
from strategies.server.transport import exchange

_WITHOUT = (
    "To go on without it, pass --allow-missing too; unless there is --epsilon, the totals with and "
    "without it then reveal its own statistics."
)
_OTHER_COLUMNS = Problem(Fault.FAILED, "failed: it has other columns than when the run began")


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
    def categorical(self) -> set[int]:
        """The agreed columns that some site reads as levels."""
        return {
            at
            for name, own in self.schemas
            for at, index in enumerate(order(own, self.schema, name) if own.levels else ())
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

    def admit(self, grid: Grid, online: set[int], round: int) -> None:
        """Nobody joins late: the totals before and after would differ by the newcomer's part."""

    def rosters(self) -> dict[Site, Roster]:
        ranked = sorted(self.sites, key=lambda site: site.hello.name)
        keys, colluding = list(map(_keys_of, ranked)), self.settings.colluding
        identities = {own.name: own.identity for own in keys}
        simulated = not any(site.hello.real for site in ranked)
        return {
            site: Roster(
                len(keys),
                at,
                [keys[n] for n in neighbours(at, len(keys), colluding)],
                self.dropped,
                identities if site.hello.real else {},
                seeded=simulated,
            )
            for at, site in enumerate(ranked)
        }

    def keep_roster(self, names: list[str], dropped: list[str]) -> bool:
        """For a resume. Returns whether the sites are those of the earlier run."""
        now = {site.name for site in self.sites}
        if strangers := sorted(now - {*names, *dropped}):
            raise FedkrError(
                f"Can't resume: {listing(strangers)} was not in the run, and under --secure nobody "
                "joins late. Start a new run."
            )
        if dropped and not self.settings.allow_missing:
            raise FedkrError(
                f"The run went on without {listing(dropped)}, so a resume needs --allow-missing "
                "too. Totals with and without a site can reveal its own statistics."
            )
        gone = [name for name in names if name not in now]
        if gone and not self.settings.allow_missing:
            raise FedkrError(
                f"Can't resume: {listing(gone)} is not connected. Start it. {_WITHOUT}"
            )
        self.dropped = [name for name in (*dropped, *gone) if name not in now]
        self.absent = 0
        return now == set(names)

    def strangers(self, grid: Grid) -> list[int]:
        """Nodes that have yet to say who they are. A site that restarts may get a new id."""
        return sorted(set(grid.get_node_ids()) - self._seen)

    def came_back(self, grid: Grid, lacking: dict[Site, Problem], timeout: float) -> bool:
        """Whether one of these sites is there under a new id. The others keep their keys."""
        self.greet_again(grid, left := dict(lacking), timeout, known=False)
        return len(left) < len(lacking)

    def greet_again(
        self, grid: Grid, lacking: dict[Site, Problem], timeout: float, known: bool = True
    ) -> None:
        """Get new keys from these sites. Those that stay in `lacking` get the reason there."""
        online = set(grid.get_node_ids())
        by_node = {site.node: site for site in lacking if known}
        batch = MessageBatch(self.traffic, 0, timeout)
        for node in [*(node for node in by_node if node in online), *self.strangers(grid)]:
            self._seen.add(node)
            batch.add(node, HELLO, self.greeting())
        for new in list(batch.read(exchange(grid, batch.messages, timeout), self._site)):
            namesakes = (site for site in lacking if site.hello.name == new.hello.name)
            site = by_node.get(new.node) or next(namesakes, None)
            if site is None or site not in lacking:
                note(f"{new.name} (node {new.node}) can't join a --secure run that has begun.")
            elif (site.hello.name, site.hello.schema) != (new.hello.name, new.hello.schema):
                lacking[site] = _OTHER_COLUMNS
            else:
                site.node, site.hello, site.prepared = new.node, new.hello, False
                site.in_step = False
                self.highest_floor = max(self.highest_floor, new.hello.own_floor)
                site.bytes_up += new.bytes_up
                del lacking[site]
        for node, problem in batch.problems.items():
            if node in by_node and by_node[node] in lacking:
                lacking[by_node[node]] = problem
            elif node not in by_node:
                self.note_problems("New node ", {str(node): problem}, ".")

    def do_without(self, lacking: dict[Site, Problem], when: str) -> None:
        """Stop the run, unless it may go on without these sites."""
        problems = {site.name: problem for site, problem in lacking.items()}
        left, everyone = len(self.sites) - len(lacking), len(self.sites) + len(self.dropped)
        needed = max(LEAST_SITES, self.settings.colluding + 1, self.settings.quorum * everyone)
        if left < needed or not self.settings.allow_missing:
            lost = f"{when} needs every site for its masks to cancel, but"
            raise RunStopped(
                f"{lost} {causes(problems)}.",
                "Bring it back or raise --timeout",
                _WITHOUT if left >= needed else "",
                shared=f"{lost} {causes(problems, public=True)}.",
            )
        self.note_problems(f"{when}: ", problems, ". The run goes on without it.")
        self.sites = [site for site in self.sites if site not in lacking]
        self.dropped += [site.hello.name for site in lacking]

    def _site(self, reply: Reply) -> Site:
        site = super()._site(reply)
        if site.hello.keys is None:
            raise BadMessage("it does not mask; give it secure=true in the run config too")
        return site

    def _check_present(self, expected: int) -> None:
        present, colluding = len(self.sites), self.settings.colluding
        if self.absent and not self.settings.allow_missing:
            raise FedkrError(
                f"Only {present} of {expected} nodes answered in time, and under --secure nobody "
                "joins late. Start the others, or raise --connect-timeout. Or pass "
                "--allow-missing, under which totals with and without a site can reveal its own."
            )
        if present < max(LEAST_SITES, colluding + 1, self.settings.quorum * expected):
            raise FedkrError(
                f"Only {present} sites answered. --secure needs {LEAST_SITES}, more than "
                "--colluding, and the --quorum. Start more."
            )
        if self.absent:
            note(f"Only {present} of {expected} nodes are there, and the run goes on without more.")

    def _agree(self) -> None:
        if not (schemas := self.schemas):
            raise FedkrError(f"All {len(self.sites)} clients have 0 rows. Give them data.")
        if len(schemas) < LEAST_SITES:
            raise FedkrError(
                f"Only {len(schemas)} sites have data, and --secure needs {LEAST_SITES}. Add more."
            )
        if twice := sorted(
            {site.hello.name for site in self.sites if site.name != site.hello.name}
        ):
            raise FedkrError(
                f"Several sites are called {listing(twice)}, and under --secure a name stands for "
                "a key. Give each its own name in its node config."
            )
        self._seen = set(self._attempts)
        has_levels = not any(own.levels for _, own in schemas)  # then there are none to wait for
        self.adopt(agree_on_columns(schemas, self.settings.missing), has_levels)


def _keys_of(site: Site) -> PublicKeys:
    assert site.hello.keys is not None
    return site.hello.keys
