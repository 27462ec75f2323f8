"""Getting one total over the sites: a single round trip, unless a site is missing."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from flwr.serverapp import Grid

from fedkr.errors import RunStopped, note
from fedkr.privacy.ring import RunningTotal, Values
from fedkr.protocol.body import ROUND, START, BadMessage, Body, get
from fedkr.protocol.faults import Fault
from fedkr.queries.base import Shape
from fedkr.queries.columns import Fingerprint
from fedkr.queries.fixed_point import FixedPoint
from fedkr.queries.request import Request
from strategies.aggregation.base import NO_MODEL, Sending
from strategies.aggregation.roster import MaskedFederation
from strategies.server.messages import OFFLINE, MessageBatch, Problem, Reply
from strategies.server.sites import Site
from strategies.server.transport import exchange

_PAUSE, _LONGEST_PAUSE = 0.01, 2.0  # seconds before a silent site is asked again
_TO_CONFIRM = 86_400.0  # seconds that people get to compare the keys
_MOST_RESTARTS = 10  # within one total


class Unmasked(NamedTuple):
    """A total, with the request that the sites answered in the end."""

    request: Request
    shape: Shape
    values: Values
    rounding: Values


class MaskedSum:
    """Sends one request to every site, and adds up the replies, in which the masks then cancel."""

    def __init__(self, federation: MaskedFederation) -> None:
        self.federation, self.settings = federation, federation.settings
        self.fingerprint = ""  # of the present sites' data, where the run may know it
        self._knows_data = False
        self._serial = 0
        self._has_roster: set[Site] = set()
        self._setup: Body = {}

    def ask(self, grid: Grid, request: Callable[[], Request], sending: Sending) -> Unmasked:
        """`request` is called for each attempt that gets new masks, since each may have a price.

        Raises Overflow where the total does not fit its fields.
        """
        when = f"Round {sending.request.round}" if sending.request.round else self.federation.phase
        for _ in range(_MOST_RESTARTS):
            total, lacking = self._attempt(grid, request(), sending)
            if total:
                return total
            if lacking:
                self._drop(lacking, when)
            while lacking := self._new_keys(grid):
                self._drop(lacking, when)
            if self._knows_data:
                self.check_data(grid)
        raise RunStopped(f"{when}: sites keep restarting.", "Find out why")

    def shape(self, sending: Sending) -> Shape:
        federation = self.federation
        table = federation.setup.width, len(federation.classes)
        sites = len(federation.sites), self.settings.colluding
        return Shape(sending.request.round, sending.model, *table, *sites)

    def check_data(self, grid: Grid) -> None:
        """Before any other total, whose difference from an earlier one would show the change."""
        expected, self.fingerprint, sites = self.fingerprint, "", len(self.federation.sites)
        self._knows_data = False  # or a restart within this question would ask it again
        hashes = self.ask(grid, lambda: Request(0, query=Fingerprint()), NO_MODEL).values["hashes"]
        self.fingerprint = f"{int(hashes) % 2**64:016x}"
        self._knows_data = True
        if expected not in ("", self.fingerprint) and sites == len(self.federation.sites):
            cause = "The data of some site has changed since the run began; masks hide which."
            raise RunStopped(cause, "Put it back", "Or start a new run.")

    def _drop(self, lacking: dict[Site, Problem], when: str) -> None:
        self.federation.do_without(lacking, when)
        self.fingerprint = ""

    def _new_keys(self, grid: Grid) -> dict[Site, Problem]:
        """Returns the sites that gave none."""
        lacking = dict.fromkeys(self.federation.sites, OFFLINE)
        self._has_roster.clear()
        wait = _Wait(self.settings.timeout)
        while True:
            self.federation.greet_again(grid, lacking, wait.left)
            if not wait.goes_on(lacking):
                return lacking

    def _attempt(
        self, grid: Grid, request: Request, sending: Sending
    ) -> tuple[Unmasked | None, dict[Site, Problem]]:
        """The total, or the sites that it lacks. With neither, a site has restarted."""
        federation, shape = self.federation, self.shape(sending)
        self._serial += 1
        fixed = FixedPoint(request.fields(shape), request.layout)
        total, bodies = RunningTotal(fixed.slots), self._bodies(request, sending)
        lacking, wait = dict.fromkeys(federation.sites, OFFLINE), _Wait(self.settings.timeout)
        while True:
            self._gather(grid, bodies, request.round, total, lacking, wait.left)
            if not lacking:
                values = fixed.decode(total.unmasked(), shape.sites)
                return Unmasked(request, shape, values, fixed.rounding(shape.sites)), {}
            if any(why.fault is Fault.NO_KEYS for why in lacking.values()) or federation.came_back(
                grid, lacking, wait.left
            ):
                return None, {}
            if not wait.goes_on(lacking):
                return None, lacking

    def _bodies(self, request: Request, sending: Sending) -> dict[Site, Body]:
        federation, change, setup = self.federation, sending.change, self.federation.setup
        stale, self._setup = self._setup != (written := setup.write()), written
        rosters = {} if self._has_roster.issuperset(federation.sites) else federation.rosters()
        return {
            site: replace(
                request,
                model=change if change and site.holds(change.base) else request.model,
                setup=setup if stale or not site.prepared else None,
                serial=self._serial,
                roster=rosters.get(site),
            ).write()
            for site in federation.sites
        }

    def _gather(
        self,
        grid: Grid,
        bodies: dict[Site, Body],
        round: int,
        total: RunningTotal,
        lacking: dict[Site, Problem],
        timeout: float,
    ) -> None:
        """Ask the `lacking` sites. One that has answered before sends the same bytes again."""
        batch = MessageBatch(self.federation.traffic, round, timeout)
        sites, online = {site.node: site for site in lacking}, set(grid.get_node_ids())
        for node in (node for node in sites if node in online):
            batch.add(node, ROUND if round else START, bodies[sites[node]])

        def add(reply: Reply) -> None:
            if reply.main.get("serial") != self._serial:
                raise BadMessage("it answers another question")
            try:
                score = get(reply.score, "masked", bytes) if reply.score else b""
                total.add(get(reply.main, "masked", bytes), score)
            except ValueError as error:
                raise BadMessage(str(error)) from None
            site = sites[reply.node]
            del lacking[site]
            self._has_roster.add(site)
            site.prepared, site.in_step = True, bool(round)
            site.bytes_up += reply.size
            if round and round > max(site.answered[-1:], default=0):
                site.answered.append(round)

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

    def goes_on(self, lacking: dict[Site, Problem]) -> bool:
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
