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

from clients.site.demands import check_described_columns, check_privacy_unit, check_run
from clients.site.shard import find_allowed_strategy
from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.features.handwriting import check_images
from fedkr.data.row_checks import check_sparse_supported
from fedkr.data.table import Table
from fedkr.errors import FedkrError, SiteRefusal, format_list, require_extra
from fedkr.notes import note
from fedkr.options import Config
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import require_secure_noise
from fedkr.privacy.pinned_keys import read_pins
from fedkr.privacy.site_state import RunMembership, SiteState
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings
from fedkr.settings.privacy import ROW_LEVEL_PRIVACY_NOTE, SiteDemands
from fedkr.storage.model_file import SavedModel
from simulations.deployment.environment import child_environment
from simulations.deployment.invites import Invite
from simulations.deployment.join import consent
from simulations.deployment.join.key_check import KeyCheck
from simulations.deployment.join.last_run import LastRun, load_last_run, save_last_run
from simulations.deployment.join.offered_columns import (
    COLUMN_OPTION_KEYS,
    min_named_class_size,
    read_offered_table,
    site_read_settings,
)
from simulations.deployment.join.progress import show_run_progress
from simulations.deployment.join.proxies import environment_with_proxy, proxy_for
from simulations.deployment.join.server_connection import RemoteRunState, ServerConnection
from simulations.deployment.join.worker import FATAL_EXIT_CODE, WorkerConfig
from simulations.deployment.model_transfer import unpack_model
from simulations.deployment.terms import allows_profile, check_within_invite
from simulations.options import JoinOptions

_MOST_QUICK_STOPS, _QUICK = 5, 20.0  # seconds
_GLANCE, _TO_DECLINE = 0.05, 10.0  # seconds; the second lets the node tell the server of a no


class JoiningSite:
    """Making one checks all that can be checked without the server."""

    def __init__(self, invite: Invite, data: Path, own: JoinOptions, reading: Config) -> None:
        self.invite, self.data, self.options = invite, data, own
        self.invited_settings = Settings.from_config(invite.run)
        self.demands = SiteDemands.from_config(own.to_config())
        self.state = SiteState(invite.site, self.demands, data)
        # A server can start run after run, and this command has agreed to one.
        self.state.visit = RunMembership(
            invite.address, "", secrets.token_hex(8), _rho_of(self.invited_settings)
        )
        self._proxy = proxy_for(invite.address)
        self.person = str(reading.get("person") or "")
        self.plug_in: str | None = None  # the site's own copy of the run's
        self._check_demands(self.invited_settings)
        if fault := self.state.log.read().chain_break:
            note(f"The chain of {self.state.log.path} is broken: {fault}. Restore it.")
        last = load_last_run(self.state, invite.server_id)
        already = 0.0 if last.ended else self.state.spent(self._run_id(last.token))
        self._check_budget(self.invited_settings, already)
        self.reading = site_read_settings(reading, self.invited_settings)
        self.min_cluster_size = max(own.min_cluster_size, self.invited_settings.min_cluster_size)
        table = read_offered_table(
            data,
            self.reading,
            self.invited_settings,
            min_named_class_size(self.invited_settings, self.min_cluster_size),
        )
        for remark in table.notes:
            note(remark)
        self._check_table(table)
        self.digest, self.consent_summary = table.digest(), "\n".join(self._terms(table, already))
        self._places = table.positions

    def labelling_options(self) -> Config:
        """How `predict` reads the file. It finds named columns by the model's names."""
        options = {
            k: v for k, v in self.reading.reading_options().items() if k not in COLUMN_OPTION_KEYS
        }
        return options | ({"features": ",".join(map(str, self._places))} if self._places else {})

    def take_part(self, keep: Callable[[SavedModel], None]) -> None:
        """Until the run has ended well, and `keep` has had the model."""
        with (
            closing(ServerConnection(self.invite, self.options.connect_timeout)) as caller,
            tempfile.TemporaryDirectory(prefix="fedkr-") as scratch,
        ):
            stops = 0
            while not (run := self._agreed(caller.fetch_run_state())).finished:
                if stops >= _MOST_QUICK_STOPS:
                    raise FedkrError("This site's node keeps stopping. The notes above say why.")
                print("The server is there. Starting this site's node.", file=sys.stderr)
                started = time.monotonic()
                # A bar would draw over the question whether the keys are right.
                with show_run_progress(
                    self.invite, run.settings, live=not self.options.confirm_keys
                ):
                    code = self._work(self.make_worker_config(run.config, scratch))
                if code == FATAL_EXIT_CODE:
                    raise FedkrError("This site can't go on. The note above says why.")
                stops = (stops + 1) * (time.monotonic() - started < _QUICK)
            saved = unpack_model(caller.fetch_model(), run.settings.codec)
            keep(replace(saved, reading_options=self.labelling_options()))
            self._end(run)
            caller.confirm_model_received()

    def _check_demands(self, run: Settings) -> None:
        with _in_own_words():
            check_run(self.demands, self.options.min_cluster_size, run)
            check_privacy_unit(self.demands, self.person, run)
            if self.options.confirm_keys and not run.secure:
                raise SiteRefusal("has --confirm-keys, and so takes part only under --secure.")
            if run.strategy not in registry.BUILT_IN:
                allowed = (
                    self.options.allow_strategies or "",
                    max(self.options.min_cluster_size, run.min_cluster_size),
                )
                self.plug_in = find_allowed_strategy(run.strategy, *allowed)
                registry.task_class(self.plug_in)
        if run.epsilon:
            require_secure_noise()
        if run.is_deep:
            require_extra("torch", "deep", f"The run's --strategy {run.strategy}")
        find_device(self.options.device)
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
                f"--pinned-keys and the invite differ in {format_list(differing)}. Pin the invite's "
                "sites and no others, or ask for another invite."
            )

    def _check_budget(self, run: Settings, already: float) -> None:
        """`already` is what the site has spent on that run."""
        if run.epsilon:
            with _in_own_words():
                self.state.check_budget(max(0.0, _rho_of(run) - already), person=self.person)

    def _check_table(self, table: Table) -> None:
        if not len(table.x):
            raise FedkrError(f"{self.data} has no rows. Give a file with rows.")
        check_sparse_supported(table, self.invited_settings)
        if self.invited_settings.uses_handwriting_features:
            check_images(table.x, str(self.data), bool(table.levels))
        with _in_own_words():
            check_described_columns(table, self.invited_settings)

    def _terms(self, table: Table, already: float) -> Iterator[str]:
        run = self.invited_settings
        if self.invite.sites is None:
            note(consent.describe_old_invite(run))
        if run.epsilon and table.writers is not None and not run.person:
            note(ROW_LEVEL_PRIVACY_NOTE)
        for remark in consent.describe_clipping(self.invite, table):
            note(remark)
        label = self.reading.label or run.label
        yield from (consent.describe_protection(run), "")
        yield from consent.describe_disclosures(
            self.invite,
            table,
            self.options.min_cluster_size,
            label,
            not (self.options.refuse_profile or is_sparse(table.x)),
            registry.mixture_family(self.plug_in or run.strategy),
        )
        if run.secure:
            yield consent.describe_key_trust(self.options)
        if run.epsilon:
            yield consent.describe_expected_noise(self.invite, table)
            if others := self.state.other_ledgers_warning():
                yield printable(others)
            yield consent.describe_budget_spending(self.state, run, already, self.person)

    def _run_id(self, token: str) -> str:
        return f"{self.invite.server_id} {token}"

    def _agreed(self, run: RemoteRunState) -> RemoteRunState:
        if run.failure:
            raise FedkrError(f"The server has stopped the run: {run.failure}")
        settings = run.settings
        check_within_invite(self.invited_settings, settings)
        self._check_demands(settings)
        self.state.visit = self.state.visit._replace(run=self._run_id(run.token))
        last, own = (
            load_last_run(self.state, self.invite.server_id),
            LastRun(run.token, self.digest),
        )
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
            total = consent.describe_budget_spending(self.state, settings, 0, self.person)
            note(f"This is a further run. {total}")
        save_last_run(self.state, self.invite.server_id, own)
        return run

    def _end(self, run: RemoteRunState) -> None:
        if (last := load_last_run(self.state, self.invite.server_id)).token == run.token:
            save_last_run(self.state, self.invite.server_id, last._replace(ended=True))
        try:
            self.state.log_event("end", server=self.invite.address)
        except OSError as error:
            note(f"The run's end is not in the site's log: {error}")

    def make_worker_config(self, run: Config, scratch: str = ".") -> WorkerConfig:
        covered = allows_profile(self.invited_settings, Settings.from_config(run))
        profiled = covered and not self.options.refuse_profile
        return WorkerConfig(
            asdict(self.invite),
            str(self.data),
            self.digest,
            self.reading.to_config(),
            self.min_cluster_size,
            self.state.visit._asdict(),
            self.options.to_config()
            | {"name": self.invite.site, "allow-profile": profiled, "person": self.person},
            run,
            self.options.connect_timeout,
            scratch,
            os.getpid(),
        )

    def _work(self, orders: WorkerConfig) -> int:
        """Run the node until it stops, and return its exit code."""
        command, keys = (
            [sys.executable, "-P", "-m", WorkerConfig.__module__],
            KeyCheck(orders.scratch),
        )
        environment = environment_with_proxy(self._proxy, child_environment())
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as worker,
            _ending(worker),
        ):
            assert worker.stdin is not None
            with suppress(BrokenPipeError), worker.stdin:
                worker.stdin.write(orders.to_json_line())
            while worker.poll() is None:
                keys.show_and_confirm(self.state, self.options.confirm_keys)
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
    except SiteRefusal as refusal:
        raise FedkrError(f"This site {refusal}") from None
