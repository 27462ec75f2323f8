"""Get one masked total from the sites. That is a single trip, unless a site is missing.

Each site adds masks to its reply, which it shares with its neighbours on the roster, and which
cancel only in the sum over all the sites. So every site must answer the same request. An *attempt*
is one such request, with masks of its own, and it ends in one of three ways:

- Every site has answered, perhaps after being asked again. The sum is the total.
- Some site has failed, or stayed silent until the time was up. The run stops, or under
  --allow-missing drops that site.
- Some site has restarted, and so has lost its keys.

After a drop or a restart, the sites make new keys, and a new attempt begins.
"""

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
from strategies.aggregation.masked_federation import MaskedFederation, PendingSites
from strategies.server.message_batch import OFFLINE, MessageBatch, NodeReply
from strategies.server.site import Site
from strategies.server.transport import exchange

# The pause before a silent site is asked again. It doubles each time, from the first to the last.
_FIRST_PAUSE_SECONDS = 0.01
_MAX_PAUSE_SECONDS = 2.0

# People get a day to compare the keys.
_MAX_CONFIRMATION_SECONDS = 86_400.0

# For one total, so that a site that keeps restarting can't hold the run for ever.
_MAX_ATTEMPTS = 10


class UnmaskedTotal(NamedTuple):
    """An unmasked total is the sum of all the sites' replies, decoded into the fields' units."""

    request: Request  # the one that the sites answered in the end
    context: QueryContext
    values: FieldValues
    rounding: FieldValues  # how far each real field's total can be off


class _Outcome(NamedTuple):
    """An attempt gives the total, or the sites that it lacks. With neither, a site restarted."""

    total: UnmaskedTotal | None
    missing: PendingSites


class MaskedSum:
    """A masked sum sends one request to every site, and adds up the replies."""

    def __init__(self, federation: MaskedFederation) -> None:
        self.federation = federation
        self.settings = federation.settings
        self.fingerprint = ""  # of the present sites' data, where the run may know it
        self._checks_data_after_restart = False
        self._serial = 0  # the number of the attempt, from which its masks follow
        self._sites_with_roster: set[Site] = set()
        self._last_setup_body: Body = {}

    def ask(
        self, grid: Grid, make_request: Callable[[], Request], outgoing: OutgoingModel
    ) -> UnmaskedTotal:
        """Get the total of a request over all the sites, in as many attempts as that takes.

        `make_request` is called for each attempt, since each gets new masks and may have a price.
        Raises SlotOverflow where the total does not fit its fields.
        """
        round_number = outgoing.request.round
        when = f"Round {round_number}" if round_number else self.federation.phase_label
        for _ in range(_MAX_ATTEMPTS):
            total, missing = self._attempt(grid, make_request(), outgoing)
            if total:
                return total

            if missing:
                self._drop_sites(missing, when)
            while without_keys := self._renew_all_keys(grid):
                self._drop_sites(without_keys, when)
            if self._checks_data_after_restart:
                self.check_data_unchanged(grid)
        raise RunStopped(f"{when}: sites keep restarting.", "Find out why")

    def query_context(self, outgoing: OutgoingModel) -> QueryContext:
        """Return the public facts from which the server and the sites work out a query's fields."""
        return QueryContext(
            round=outgoing.request.round,
            sent_model=outgoing.model,
            row_width=self.federation.setup.row_width,
            n_classes=len(self.federation.classes),
            n_sites=len(self.federation.sites),
            n_colluding=self.settings.colluding,
        )

    def check_data_unchanged(self, grid: Grid) -> None:
        """Ask for the fingerprint of the sites' data, and stop the run if it has changed.

        This must come before any other total, whose difference from an earlier one would show the
        change.
        """
        expected = self.fingerprint
        n_sites = len(self.federation.sites)
        self.fingerprint = ""

        self._checks_data_after_restart = False  # or a restart within this query would ask it again
        total = self.ask(grid, lambda: Request(0, query=Fingerprint()), NO_MODEL)
        self.fingerprint = f"{int(total.values['hashes']) % 2**64:016x}"
        self._checks_data_after_restart = True

        is_comparable = expected != "" and n_sites == len(self.federation.sites)
        if is_comparable and self.fingerprint != expected:
            cause = "The data of some site has changed since the run began; masks hide which."
            raise RunStopped(cause, "Put it back", "Or start a new run.")

    def _attempt(self, grid: Grid, request: Request, outgoing: OutgoingModel) -> _Outcome:
        """Ask every site with new masks, and ask the silent ones again until the time is up."""
        context = self.query_context(outgoing)
        self._serial += 1
        fixed_point = FixedPoint(request.fields(context), request.layout)
        running_total = MaskedRunningTotal(fixed_point.slots)
        bodies = self._request_bodies(request, outgoing)

        pending = dict.fromkeys(self.federation.sites, OFFLINE)
        timer = _RetryTimer(self.settings.timeout)
        while True:
            self._ask_pending(
                grid, bodies, request.round, running_total, pending, timer.seconds_left
            )
            if not pending:
                break
            if self._has_site_restarted(grid, pending, timer):
                return _Outcome(None, {})
            if not timer.pause_before_retry(pending):
                return _Outcome(None, pending)

        # Every reply is in the sum, so the masks have cancelled.
        values = fixed_point.decode(running_total.unmask(), context.n_sites)
        rounding = fixed_point.max_rounding_errors(context.n_sites)
        return _Outcome(UnmaskedTotal(request, context, values, rounding), {})

    def _request_bodies(self, request: Request, outgoing: OutgoingModel) -> dict[Site, Body]:
        """Write the request for each site, with the setup and the roster where those are due."""
        federation = self.federation
        setup = federation.setup
        setup_body = setup.to_body()
        has_setup_changed = self._last_setup_body != setup_body
        self._last_setup_body = setup_body

        all_have_roster = self._sites_with_roster.issuperset(federation.sites)
        rosters = {} if all_have_roster else federation.rosters()

        bodies = {}
        for site in federation.sites:
            model = request.model
            if outgoing.delta and site.has_model_of_round(outgoing.delta.base_round):
                model = outgoing.delta
            site_request = replace(
                request,
                model=model,
                setup=setup if has_setup_changed or not site.has_setup else None,
                serial=self._serial,
                roster=rosters.get(site),
            )
            bodies[site] = site_request.to_body()
        return bodies

    def _ask_pending(
        self,
        grid: Grid,
        bodies: dict[Site, Body],
        round_number: int,
        running_total: MaskedRunningTotal,
        pending: PendingSites,
        timeout: float,
    ) -> None:
        """Make one trip to the `pending` sites, and add their replies to `running_total`.

        A site that answers leaves `pending`, and the others get their problem there. One that has
        answered before sends the same bytes again.
        """
        batch = MessageBatch(self.federation.traffic, round_number, timeout)
        message_type = ROUND_MESSAGE if round_number else START_MESSAGE
        sites_by_node = {site.node: site for site in pending}
        online = set(grid.get_node_ids())
        for node, site in sites_by_node.items():
            if node in online:
                batch.add(node, message_type, bodies[site])

        def accept(reply: NodeReply) -> None:
            self._add_reply(running_total, reply)
            site = sites_by_node[reply.node]
            del pending[site]
            self._record_answer(site, round_number, reply.size)

        batch.handle(exchange(grid, batch.messages, timeout), accept)
        for site in pending:
            pending[site] = batch.problems.get(site.node, OFFLINE)

    def _add_reply(self, running_total: MaskedRunningTotal, reply: NodeReply) -> None:
        """Add a reply's masked bytes to the sum, or raise BadMessage and add nothing."""
        if reply.main.get("serial") != self._serial:
            raise BadMessage("it answers another question")
        try:
            score_bytes = get_value(reply.score, "masked", bytes) if reply.score else b""
            running_total.add(get_value(reply.main, "masked", bytes), score_bytes)
        except ValueError as error:
            raise BadMessage(str(error)) from None

    def _record_answer(self, site: Site, round_number: int, n_bytes: int) -> None:
        """Note what a site that has answered now holds, so that it is not sent that again."""
        self._sites_with_roster.add(site)
        site.has_setup = True
        site.has_last_model = bool(round_number)
        site.bytes_up += n_bytes

        last_answered = site.answered_rounds[-1] if site.answered_rounds else 0
        if round_number and round_number > last_answered:
            site.answered_rounds.append(round_number)

    def _has_site_restarted(self, grid: Grid, pending: PendingSites, timer: "_RetryTimer") -> bool:
        """Say whether a pending site has lost its keys, or is back under a new node id."""
        if any(problem.fault is Fault.NO_KEYS for problem in pending.values()):
            return True
        return self.federation.has_any_reconnected(grid, pending, timer.seconds_left)

    def _drop_sites(self, missing: PendingSites, when: str) -> None:
        """Stop the run, or go on without these sites, for which no fingerprint is known."""
        self.federation.drop_sites(missing, when)
        self.fingerprint = ""

    def _renew_all_keys(self, grid: Grid) -> PendingSites:
        """Get new keys from every site, and return the sites that gave none."""
        pending = dict.fromkeys(self.federation.sites, OFFLINE)
        self._sites_with_roster.clear()
        timer = _RetryTimer(self.settings.timeout)
        while True:
            self.federation.renew_keys(grid, pending, timer.seconds_left)
            if not timer.pause_before_retry(pending):
                return pending


class _RetryTimer:
    """A timer waits out silence until the time is up. A failure or a bad reply would only recur."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._pause = _FIRST_PAUSE_SECONDS
        self._began = time.monotonic()
        self._deadline = self._began + timeout
        self._confirming_sites: set[Site] = set()

    @property
    def seconds_left(self) -> float:
        """Return the time limit for the next trip, which is never 0."""
        return max(self._deadline - time.monotonic(), _FIRST_PAUSE_SECONDS)

    def pause_before_retry(self, pending: PendingSites) -> bool:
        """Sleep a while and return True, if the `pending` sites are worth asking again."""
        faults = {problem.fault for problem in pending.values()}
        now = time.monotonic()
        if not faults or not faults <= {Fault.SILENT, Fault.UNCONFIRMED}:
            return False

        for site, problem in pending.items():
            if problem.fault is Fault.UNCONFIRMED:
                self._extend_for_confirmation(site, now)
        if now + self._pause >= self._deadline:
            return False

        time.sleep(self._pause)
        self._pause = min(2 * self._pause, _MAX_PAUSE_SECONDS)
        return True

    def _extend_for_confirmation(self, site: Site, now: float) -> None:
        """Move the deadline while a person at the site compares the keys."""
        if site not in self._confirming_sites:
            note(f"{site.name} is comparing the sites' keys. The run waits for its yes.")
            self._confirming_sites.add(site)
        counted_from = min(now, self._began + _MAX_CONFIRMATION_SECONDS)
        self._deadline = counted_from + self._timeout + _MAX_PAUSE_SECONDS
