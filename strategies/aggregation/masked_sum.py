"""Getting one total over the sites: a single round trip, unless a site is missing."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from flwr.serverapp import Grid

from fedkr.errors import RunStopped
from fedkr.notes import note
from fedkr.privacy.masked_integers import FieldValues, MaskedRunningTotal
from fedkr.protocol.body import ROUND_MESSAGE, START_MESSAGE, BadMessage, Body, get_value
from fedkr.protocol.faults import Fault
from fedkr.queries.base import QueryContext
from fedkr.queries.fixed_point import FixedPoint
from fedkr.queries.masked_handshake import Fingerprint
from fedkr.queries.request import Request
from strategies.aggregation.base import NO_MODEL, OutgoingModel
from strategies.aggregation.masked_federation import MaskedFederation
from strategies.server.message_batch import OFFLINE, MessageBatch, NodeProblem, NodeReply
from strategies.server.site import Site
from strategies.server.transport import exchange

_PAUSE, _LONGEST_PAUSE = 0.01, 2.0  # seconds before a silent site is asked again
_TO_CONFIRM = 86_400.0  # seconds that people get to compare the keys
_MOST_RESTARTS = 10  # within one total


class UnmaskedTotal(NamedTuple):
    """A total, with the request that the sites answered in the end."""

    request: Request
    context: QueryContext
    values: FieldValues
    rounding: FieldValues


class MaskedSum:
    """Sends one request to every site, and adds up the replies, in which the masks then cancel."""

    def __init__(self, federation: MaskedFederation) -> None:
        self.federation, self.settings = federation, federation.settings
        self.fingerprint = ""  # of the present sites' data, where the run may know it
        self._knows_data = False
        self._serial = 0
        self._has_roster: set[Site] = set()
        self._setup: Body = {}

    def ask(
        self, grid: Grid, request: Callable[[], Request], sending: OutgoingModel
    ) -> UnmaskedTotal:
        """`request` is called for each attempt that gets new masks, since each may have a price.

        Raises Overflow where the total does not fit its fields.
        """
        when = (
            f"Round {sending.request.round}"
            if sending.request.round
            else self.federation.phase_label
        )
        for _ in range(_MOST_RESTARTS):
            total, lacking = self._attempt(grid, request(), sending)
            if total:
                return total
            if lacking:
                self._drop(lacking, when)
            while lacking := self._new_keys(grid):
                self._drop(lacking, when)
            if self._knows_data:
                self.check_data_unchanged(grid)
        raise RunStopped(f"{when}: sites keep restarting.", "Find out why")

    def query_context(self, sending: OutgoingModel) -> QueryContext:
        federation = self.federation
        table = federation.setup.row_width, len(federation.classes)
        sites = len(federation.sites), self.settings.colluding
        return QueryContext(sending.request.round, sending.model, *table, *sites)

    def check_data_unchanged(self, grid: Grid) -> None:
        """Before any other total, whose difference from an earlier one would show the change."""
        expected, self.fingerprint, sites = self.fingerprint, "", len(self.federation.sites)
        self._knows_data = False  # or a restart within this question would ask it again
        hashes = self.ask(grid, lambda: Request(0, query=Fingerprint()), NO_MODEL).values["hashes"]
        self.fingerprint = f"{int(hashes) % 2**64:016x}"
        self._knows_data = True
        if expected not in ("", self.fingerprint) and sites == len(self.federation.sites):
            cause = "The data of some site has changed since the run began; masks hide which."
            raise RunStopped(cause, "Put it back", "Or start a new run.")

    def _drop(self, lacking: dict[Site, NodeProblem], when: str) -> None:
        self.federation.drop_sites(lacking, when)
        self.fingerprint = ""

    def _new_keys(self, grid: Grid) -> dict[Site, NodeProblem]:
        """Returns the sites that gave none."""
        lacking = dict.fromkeys(self.federation.sites, OFFLINE)
        self._has_roster.clear()
        wait = _Wait(self.settings.timeout)
        while True:
            self.federation.renew_keys(grid, lacking, wait.left)
            if not wait.goes_on(lacking):
                return lacking

    def _attempt(
        self, grid: Grid, request: Request, sending: OutgoingModel
    ) -> tuple[UnmaskedTotal | None, dict[Site, NodeProblem]]:
        """The total, or the sites that it lacks. With neither, a site has restarted."""
        federation, shape = self.federation, self.query_context(sending)
        self._serial += 1
        fixed = FixedPoint(request.fields(shape), request.layout)
        total, bodies = MaskedRunningTotal(fixed.slots), self._bodies(request, sending)
        lacking, wait = dict.fromkeys(federation.sites, OFFLINE), _Wait(self.settings.timeout)
        while True:
            self._gather(grid, bodies, request.round, total, lacking, wait.left)
            if not lacking:
                values = fixed.decode(total.unmask(), shape.n_sites)
                return UnmaskedTotal(
                    request, shape, values, fixed.max_rounding_errors(shape.n_sites)
                ), {}
            if any(
                why.fault is Fault.NO_KEYS for why in lacking.values()
            ) or federation.has_any_reconnected(grid, lacking, wait.left):
                return None, {}
            if not wait.goes_on(lacking):
                return None, lacking

    def _bodies(self, request: Request, sending: OutgoingModel) -> dict[Site, Body]:
        federation, change, setup = self.federation, sending.delta, self.federation.setup
        stale, self._setup = self._setup != (written := setup.to_body()), written
        rosters = {} if self._has_roster.issuperset(federation.sites) else federation.rosters()
        return {
            site: replace(
                request,
                model=change
                if change and site.has_model_of_round(change.base_round)
                else request.model,
                setup=setup if stale or not site.has_setup else None,
                serial=self._serial,
                roster=rosters.get(site),
            ).to_body()
            for site in federation.sites
        }

    def _gather(
        self,
        grid: Grid,
        bodies: dict[Site, Body],
        round: int,
        total: MaskedRunningTotal,
        lacking: dict[Site, NodeProblem],
        timeout: float,
    ) -> None:
        """Ask the `lacking` sites. One that has answered before sends the same bytes again."""
        batch = MessageBatch(self.federation.traffic, round, timeout)
        sites, online = {site.node: site for site in lacking}, set(grid.get_node_ids())
        for node in (node for node in sites if node in online):
            batch.add(node, ROUND_MESSAGE if round else START_MESSAGE, bodies[sites[node]])

        def add(reply: NodeReply) -> None:
            if reply.main.get("serial") != self._serial:
                raise BadMessage("it answers another question")
            try:
                score = get_value(reply.score, "masked", bytes) if reply.score else b""
                total.add(get_value(reply.main, "masked", bytes), score)
            except ValueError as error:
                raise BadMessage(str(error)) from None
            site = sites[reply.node]
            del lacking[site]
            self._has_roster.add(site)
            site.has_setup, site.has_last_model = True, bool(round)
            site.bytes_up += reply.size
            if round and round > max(site.answered_rounds[-1:], default=0):
                site.answered_rounds.append(round)

        list(batch.read(exchange(grid, batch.messages, timeout), add))
        lacking |= {site: batch.problems.get(site.node, OFFLINE) for site in lacking}


class _Wait:
    """Silence is waited out until the time is up. A failure or a bad reply would only recur."""

    def __init__(self, timeout: float) -> None:
        self._timeout, self._pause, self._began = timeout, _PAUSE, time.monotonic()
        self._deadline, self._confirming = self._began + timeout, set[Site]()

    @property
    def left(self) -> float:
        return max(self._deadline - time.monotonic(), _PAUSE)

    def goes_on(self, lacking: dict[Site, NodeProblem]) -> bool:
        faults, now = {why.fault for why in lacking.values()}, time.monotonic()
        if not faults or not faults <= {Fault.SILENT, Fault.UNCONFIRMED}:
            return False
        for site in (site for site, why in lacking.items() if why.fault is Fault.UNCONFIRMED):
            if site not in self._confirming:
                note(f"{site.name} is comparing the sites' keys. The run waits for its yes.")
                self._confirming.add(site)
            self._deadline = min(now, self._began + _TO_CONFIRM) + self._timeout + _LONGEST_PAUSE
        if now + self._pause >= self._deadline:
            return False
        time.sleep(self._pause)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return True
