"""Taking part in a deployed run: check, agree, answer, and fetch the model."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

from clients.site.demands import check_described, check_run, check_unit
from clients.site.shard import allowed_copy_of
from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.core.sparse import is_sparse
from fedkr.data.images import check_images
from fedkr.data.readers.sparse import check_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError, Refusal, listing, note, require
from fedkr.options import Config
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import require_secure_noise
from fedkr.privacy.pins import read_pins
from fedkr.privacy.site_state import SiteState, Visit
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings
from fedkr.settings.privacy import ROWS_NOT_PERSONS, SiteDemands
from fedkr.storage.model_file import SavedModel
from simulations.deployment import consent
from simulations.deployment.caller import Caller, RunState
from simulations.deployment.environment import child_environment
from simulations.deployment.invites import Invite
from simulations.deployment.key_check import KeyCheck
from simulations.deployment.last_run import LastRun, keep_run, last_run
from simulations.deployment.offer import COLUMNS, floor_of_labels, own_reading, read_offer
from simulations.deployment.proxies import proxy_for, with_only
from simulations.deployment.result import unpack_model
from simulations.deployment.terms import allows_profile, check_no_weaker
from simulations.deployment.watching import showing_the_run
from simulations.deployment.worker import FATAL, Orders
from simulations.options import JoinOptions

_MOST_QUICK_STOPS, _QUICK = 5, 20.0  # seconds
_GLANCE, _TO_DECLINE = 0.05, 10.0  # seconds; the second lets the node tell the server of a no


class JoiningSite:
    """Making one checks all that can be checked without the server."""

    def __init__(self, invite: Invite, data: Path, own: JoinOptions, reading: Config) -> None:
        self.invite, self.data, self.own = invite, data, own
        self.invited = Settings.from_config(invite.run)
        self.demands = SiteDemands.from_config(own.to_config())
        self.state = SiteState(invite.site, self.demands, data)
        # A server can start run after run, and this command has agreed to one.
        self.state.visit = Visit(invite.address, "", secrets.token_hex(8), _rho_of(self.invited))
        self._proxy = proxy_for(invite.address)
        self.person = str(reading.get("person") or "")
        self.plug_in: str | None = None  # the site's own copy of the run's
        self._check_demands(self.invited)
        if fault := self.state.log.read().fault:
            note(f"The chain of {self.state.log.path} is broken: {fault}. Restore it.")
        last = last_run(self.state, invite.server)
        already = 0.0 if last.ended else self.state.spent(self._run_id(last.token))
        self._check_budget(self.invited, already)
        self.reading = own_reading(reading, self.invited)
        self.floor = max(own.min_cluster_size, self.invited.min_cluster_size)
        table = read_offer(
            data, self.reading, self.invited, floor_of_labels(self.invited, self.floor)
        )
        for remark in table.notes:
            note(remark)
        self._check_table(table)
        self.digest, self.summary = table.digest(), "\n".join(self._terms(table, already))
        self._places = table.positions

    def options_to_label(self) -> Config:
        """How `predict` reads the file. It finds named columns by the model's names."""
        options = {k: v for k, v in self.reading.reading_options().items() if k not in COLUMNS}
        return options | ({"features": ",".join(map(str, self._places))} if self._places else {})

    def take_part(self, keep: Callable[[SavedModel], None]) -> None:
        """Until the run has ended well, and `keep` has had the model."""
        with (
            closing(Caller(self.invite, self.own.connect_timeout)) as caller,
            tempfile.TemporaryDirectory(prefix="fedkr-") as scratch,
        ):
            stops = 0
            while not (run := self._agreed(caller.state())).finished:
                if stops >= _MOST_QUICK_STOPS:
                    raise FedkrError("This site's node keeps stopping. The notes above say why.")
                print("The server is there. Starting this site's node.", file=sys.stderr)
                started = time.monotonic()
                # A bar would draw over the question whether the keys are right.
                with showing_the_run(self.invite, run.settings, live=not self.own.confirm_keys):
                    code = self._work(self.orders(run.config, scratch))
                if code == FATAL:
                    raise FedkrError("This site can't go on. The note above says why.")
                stops = (stops + 1) * (time.monotonic() - started < _QUICK)
            saved = unpack_model(caller.model(), run.settings.codec)
            keep(replace(saved, reading=self.options_to_label()))
            self._end(run)
            caller.done()

    def _check_demands(self, run: Settings) -> None:
        with _in_own_words():
            check_run(self.demands, self.own.min_cluster_size, run)
            check_unit(self.demands, self.person, run)
            if self.own.confirm_keys and not run.secure:
                raise Refusal("has --confirm-keys, and so takes part only under --secure.")
            if run.strategy not in registry.BUILT_IN:
                allowed = (
                    self.own.allow_strategies or "",
                    max(self.own.min_cluster_size, run.min_cluster_size),
                )
                self.plug_in = allowed_copy_of(run.strategy, *allowed)
                registry.task_class(self.plug_in)
        if run.epsilon:
            require_secure_noise()
        if run.deep:
            require("torch", "deep", f"The run's --strategy {run.strategy}")
        find_device(self.own.device)
        if run.secure and self.state.is_new:
            note(f"This site has no key or past runs in {self.state.folder}, so it gets a new key.")
        # The node would come upon a fault in these files only once the run has begun.
        identity = self.state.identity().public_key().public_bytes_raw()
        self.state.known_keys()
        if self.demands.pinned_keys:
            self._check_pins(read_pins(Path(self.demands.pinned_keys).expanduser()), identity, run)

    def _check_pins(self, pins: dict[str, bytes], identity: bytes, run: Settings) -> None:
        if pins.get(self.invite.site) != identity:
            raise FedkrError(
                f"--pinned-keys lacks this site's own key. Add what `fedkr site "
                f"{self.invite.site}` prints, with the same --state-dir if any."
            )
        sites = set(self.invite.sites or pins)
        if differing := sorted(sites - pins.keys() if run.allow_missing else sites ^ pins.keys()):
            raise FedkrError(
                f"--pinned-keys and the invite differ in {listing(differing)}. Pin the invite's "
                "sites and no others, or ask for another invite."
            )

    def _check_budget(self, run: Settings, already: float) -> None:
        """`already` is what the site has spent on that run."""
        if run.epsilon:
            with _in_own_words():
                self.state.check_room(max(0.0, _rho_of(run) - already), person=self.person)

    def _check_table(self, table: Table) -> None:
        if not len(table.x):
            raise FedkrError(f"{self.data} has no rows. Give a file with rows.")
        check_sparse(table, self.invited)
        if self.invited.prepares:
            check_images(table.x, str(self.data), bool(table.levels))
        with _in_own_words():
            check_described(table, self.invited)

    def _terms(self, table: Table, already: float) -> Iterator[str]:
        run = self.invited
        if self.invite.sites is None:
            note(consent.what_an_old_invite_lacks(run))
        if run.epsilon and table.writers is not None and not run.person:
            note(ROWS_NOT_PERSONS)
        for remark in consent.what_is_clipped(self.invite, table):
            note(remark)
        label = self.reading.label or run.label
        yield from (consent.in_short(run), "")
        yield from consent.what_is_disclosed(
            self.invite,
            table,
            self.own.min_cluster_size,
            label,
            not (self.own.refuse_profile or is_sparse(table.x)),
            registry.family_of(self.plug_in or run.strategy),
        )
        if run.secure:
            yield consent.what_is_trusted(self.own)
        if run.epsilon:
            yield consent.what_noise_to_expect(self.invite, table)
            if others := self.state.other_ledgers():
                yield printable(others)
            yield consent.what_will_be_spent(self.state, run, already, self.person)

    def _run_id(self, token: str) -> str:
        return f"{self.invite.server} {token}"

    def _agreed(self, run: RunState) -> RunState:
        if run.failure:
            raise FedkrError(f"The server has stopped the run: {run.failure}")
        settings = run.settings
        check_no_weaker(self.invited, settings)
        self._check_demands(settings)
        self.state.visit = self.state.visit._replace(run=self._run_id(run.token))
        last, own = last_run(self.state, self.invite.server), LastRun(run.token, self.digest)
        if run.finished:
            if last[:2] != own[:2]:
                note(
                    f"That run had ended before, and did not see {self.data} as it is now. For a "
                    "new one, the server needs --overwrite or another --out."
                )
            return run
        # The server can't always tell, and need not stop the run for it.
        if run.begun and last.token == own.token and last.digest != own.digest:
            raise FedkrError(
                f"{self.data} has changed since the run began, or is read with other options. "
                "Put it back and join again, or ask for a new run."
            )
        if settings.epsilon and last.token != own.token and not last.ended and self.state.spent():
            total = consent.what_will_be_spent(self.state, settings, 0, self.person)
            note(f"This is a further run. {total}")
        keep_run(self.state, self.invite.server, own)
        return run

    def _end(self, run: RunState) -> None:
        if (last := last_run(self.state, self.invite.server)).token == run.token:
            keep_run(self.state, self.invite.server, last._replace(ended=True))
        try:
            self.state.record("end", server=self.invite.address)
        except OSError as error:
            note(f"The run's end is not in the site's log: {error}")

    def orders(self, run: Config, scratch: str = ".") -> Orders:
        covered = allows_profile(self.invited, Settings.from_config(run))
        profiled = covered and not self.own.refuse_profile
        return Orders(
            asdict(self.invite),
            str(self.data),
            self.digest,
            self.reading.to_config(),
            self.floor,
            self.state.visit._asdict(),
            self.own.to_config()
            | {"name": self.invite.site, "allow-profile": profiled, "person": self.person},
            run,
            self.own.connect_timeout,
            scratch,
            os.getpid(),
        )

    def _work(self, orders: Orders) -> int:
        """Run the node until it stops, and return its exit code."""
        command, keys = [sys.executable, "-P", "-m", Orders.__module__], KeyCheck(orders.scratch)
        environment = with_only(self._proxy, child_environment())
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as worker,
            _ending(worker),
        ):
            assert worker.stdin is not None
            with suppress(BrokenPipeError), worker.stdin:
                worker.stdin.write(orders.line())
            while worker.poll() is None:
                keys.show(self.state, self.own.confirm_keys)
                with suppress(subprocess.TimeoutExpired):
                    worker.wait(_TO_DECLINE if keys.declined else _GLANCE)
                if keys.declined:
                    raise FedkrError(
                        "The keys were not confirmed, so this site has told nothing of its rows. "
                        "If the fingerprints differ, the server has swapped a key, or a site has "
                        "another invite. Otherwise join again."
                    )
            return worker.returncode


@contextmanager
def _ending(worker: subprocess.Popen[bytes]) -> Iterator[None]:
    try:
        yield
    finally:
        worker.kill()  # unless it has ended; all that it books and logs is on the disk at once


def _rho_of(run: Settings) -> float:
    return rho_for(run.epsilon, run.delta) if run.epsilon else 0.0


@contextmanager
def _in_own_words() -> Iterator[None]:
    """A refusal is worded for the server, which puts the site's name before it."""
    try:
        yield
    except Refusal as refusal:
        raise FedkrError(f"This site {refusal}") from None
