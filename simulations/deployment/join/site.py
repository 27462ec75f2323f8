"""Take part in a deployed run: check, agree, answer, and fetch the model."""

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

from fedkr import registry
from fedkr.core.sparse_matrix import is_sparse
from fedkr.data.table import Table
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.options import Config
from fedkr.privacy.site_state import RunMembership, SiteState
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings
from fedkr.settings.privacy import ROW_LEVEL_PRIVACY_NOTE, SiteDemands
from fedkr.storage.model_file import SavedModel
from simulations.deployment.environment import child_environment
from simulations.deployment.invites import Invite
from simulations.deployment.join import checks, consent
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

# `join` gives up once its node has stopped so often in a row, each time within so many seconds of
# its start. Higher values outlast more trouble, and are slower to report a lasting fault.
_MAX_QUICK_STOPS = 5
_QUICK_STOP_SECONDS = 20.0
# The pause between two looks for keys to show, while the node works.
_KEY_CHECK_SECONDS = 0.05
# Once the user has said no to the keys, the node gets this long to tell the server.
_DECLINE_SECONDS = 10.0


class JoiningSite:
    """A joining site takes part in the run of one invite, with the rows of the file `data`.

    Making one checks all that can be checked without the server. Show its `consent_summary` to the
    user, and then call `take_part`. `read_options` holds the reader's options that the user gave.
    """

    def __init__(
        self, invite: Invite, data: Path, options: JoinOptions, read_options: Config
    ) -> None:
        self.invite = invite
        self.data = data
        self.options = options
        self.invited_settings = Settings.from_config(invite.run)
        self.demands = SiteDemands.from_config(options.to_config())
        self.state = SiteState(invite.site, self.demands, data)
        # A server can start run after run, and this command has agreed to one.
        self.state.membership = RunMembership(
            server=invite.address,
            run="",
            join=secrets.token_hex(8),
            join_rho=checks.run_rho(self.invited_settings),
        )
        self._proxy = proxy_for(invite.address)
        self.person = str(read_options.get("person") or "")
        self.plug_in: str | None = None  # the site's own copy of the run's

        self._check_demands(self.invited_settings)
        if chain_break := self.state.log.read().chain_break:
            note(f"The chain of {self.state.log.path} is broken: {chain_break}. Restore it.")
        spent_rho = self._rho_spent_on_unfinished_run()
        checks.check_budget(self.invited_settings, self.state, spent_rho, self.person)

        self.read_settings = site_read_settings(read_options, self.invited_settings)
        self.min_cluster_size = max(
            options.min_cluster_size, self.invited_settings.min_cluster_size
        )
        table = self._read_and_check_table()
        self.digest = table.digest()
        self._column_positions = table.positions

        self._warn_about_terms(table)
        self.consent_summary = "\n".join(self._consent_lines(table, spent_rho))

    def take_part(self, save_model: Callable[[SavedModel], None]) -> None:
        """Answer the server until the run has ended well, and give its model to `save_model`."""
        with (
            closing(ServerConnection(self.invite, self.options.connect_timeout)) as connection,
            tempfile.TemporaryDirectory(prefix="fedkr-") as scratch,
        ):
            run = self._answer_until_finished(connection, scratch)
            saved = unpack_model(connection.fetch_model(), run.settings.codec)
            save_model(replace(saved, reading_options=self.labelling_options()))
            self._record_run_end(run)
            connection.confirm_model_received()

    def labelling_options(self) -> Config:
        """Return the options with which `predict` reads the site's file.

        They name no columns, since `predict` finds named columns by the model's names.
        """
        options = {
            key: value
            for key, value in self.read_settings.reading_options().items()
            if key not in COLUMN_OPTION_KEYS
        }
        if self._column_positions:
            options["features"] = ",".join(map(str, self._column_positions))
        return options

    def make_worker_config(self, run: Config, scratch: str = ".") -> WorkerConfig:
        """Gather all that the node's process needs, for a `run` that the site has agreed to."""
        invite_covers_profile = allows_profile(self.invited_settings, Settings.from_config(run))
        node_config: Config = self.options.to_config() | {
            "name": self.invite.site,
            "allow-profile": invite_covers_profile and not self.options.refuse_profile,
            "person": self.person,
        }
        return WorkerConfig(
            invite=asdict(self.invite),
            data=str(self.data),
            digest=self.digest,
            reading=self.read_settings.to_config(),
            min_class_size=self.min_cluster_size,
            visit=self.state.membership._asdict(),
            node_config=node_config,
            run=run,
            connect_timeout=self.options.connect_timeout,
            scratch=scratch,
            parent=os.getpid(),
        )

    # Before connecting

    def _check_demands(self, run: Settings) -> None:
        """Refuse a run that the site may not or can't take part in, and load any plug-in."""
        checks.check_protection(run, self.demands, self.options, self.person)
        if run.strategy not in registry.BUILT_IN:
            self.plug_in = checks.load_plug_in(run, self.options)
        checks.check_installation(run, self.options)
        checks.check_keys(run, self.invite, self.state)

    def _rho_spent_on_unfinished_run(self) -> float:
        """Return the ρ spent on the site's last run with this server, or 0 if that has ended."""
        last_run = load_last_run(self.state, self.invite.server_id)
        return 0.0 if last_run.ended else self.state.rho_spent(self._run_id(last_run.token))

    def _read_and_check_table(self) -> Table:
        run = self.invited_settings
        min_class_size = min_named_class_size(run, self.min_cluster_size)
        table = read_offered_table(self.data, self.read_settings, run, min_class_size)
        for message in table.notes:
            note(message)
        checks.check_table_suits_run(run, table, self.data)
        return table

    def _warn_about_terms(self, table: Table) -> None:
        """Warn of an old invite, of noise that protects rows but not persons, and of clipping."""
        run = self.invited_settings
        if self.invite.sites is None:
            note(consent.describe_old_invite(run))
        if run.epsilon and table.writers is not None and not run.person:
            note(ROW_LEVEL_PRIVACY_NOTE)
        for message in consent.describe_clipping(self.invite, table):
            note(message)

    def _consent_lines(self, table: Table, spent_rho: float) -> Iterator[str]:
        """Yield the lines that tell the user what the site agrees to."""
        run = self.invited_settings
        yield consent.describe_protection(run)
        yield ""
        yield from consent.describe_disclosures(
            self.invite,
            table,
            self.options.min_cluster_size,
            label=self.read_settings.label or run.label,
            agrees_to_profile=not (self.options.refuse_profile or is_sparse(table.x)),
            family=registry.mixture_family(self.plug_in or run.strategy),
        )
        if run.secure:
            yield consent.describe_key_trust(self.options)
        if run.epsilon:
            yield consent.describe_expected_noise(self.invite, table)
            if warning := self.state.other_ledgers_warning():
                yield printable(warning)
            yield consent.describe_budget_spending(self.state, run, spent_rho, self.person)

    # In the run

    def _answer_until_finished(self, connection: ServerConnection, scratch: str) -> RemoteRunState:
        """Run the site's node, again whenever it stops, and return the run's final state.

        Before each start the server's run is checked anew, since the server may have restarted.
        """
        n_quick_stops = 0
        while True:
            run = self._agree_to_run(connection.fetch_run_state())
            if run.finished:
                return run
            if n_quick_stops >= _MAX_QUICK_STOPS:
                raise FedkrError("This site's node keeps stopping. The notes above say why.")

            print("The server is there. Starting this site's node.", file=sys.stderr)
            started = time.monotonic()
            # A bar would draw over the question whether the keys are right.
            with show_run_progress(self.invite, run.settings, live=not self.options.confirm_keys):
                exit_code = self._run_worker(self.make_worker_config(run.config, scratch))
            if exit_code == FATAL_EXIT_CODE:
                raise FedkrError("This site can't go on. The note above says why.")

            if time.monotonic() - started < _QUICK_STOP_SECONDS:
                n_quick_stops += 1
            else:
                n_quick_stops = 0

    def _agree_to_run(self, run: RemoteRunState) -> RemoteRunState:
        """Check the server's run against the invite, the site's demands and its last run.

        Return the run if the site agrees to it. From then on the site books and logs under it.
        """
        if run.failure:
            raise FedkrError(f"The server has stopped the run: {run.failure}")
        settings = run.settings
        check_within_invite(self.invited_settings, settings)
        self._check_demands(settings)
        self.state.membership = self.state.membership._replace(run=self._run_id(run.token))

        last_run = load_last_run(self.state, self.invite.server_id)
        is_same_run = last_run.token == run.token
        has_same_rows = last_run.digest == self.digest
        if run.finished:
            if not (is_same_run and has_same_rows):
                note(
                    f"That run had ended before, and did not see {self.data} as it is now. For a "
                    "new one, the server needs --overwrite or another --out."
                )
            return run

        # The server can't always tell, and need not stop the run for it.
        if run.begun and is_same_run and not has_same_rows:
            raise FedkrError(
                f"{self.data} has changed since the run began, or is read with other options. "
                "Put it back and join again, or ask for a new run."
            )
        if settings.epsilon and not is_same_run and not last_run.ended and self.state.rho_spent():
            spending = consent.describe_budget_spending(self.state, settings, 0, self.person)
            note(f"This is a further run. {spending}")
        save_last_run(self.state, self.invite.server_id, LastRun(run.token, self.digest))
        return run

    def _run_worker(self, config: WorkerConfig) -> int:
        """Run the node's process until it stops, and return its exit code.

        Meanwhile show the user the other sites' keys, once they have come.
        """
        command = [sys.executable, "-P", "-m", WorkerConfig.__module__]
        key_check = KeyCheck(config.scratch)
        environment = environment_with_proxy(self._proxy, child_environment())
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE, env=environment) as worker,
            _killed_on_exit(worker),
        ):
            assert worker.stdin is not None
            with suppress(BrokenPipeError), worker.stdin:
                worker.stdin.write(config.to_json_line())

            while worker.poll() is None:
                key_check.show_and_confirm(self.state, self.options.confirm_keys)
                with suppress(subprocess.TimeoutExpired):
                    worker.wait(_DECLINE_SECONDS if key_check.declined else _KEY_CHECK_SECONDS)
                if key_check.declined:
                    raise FedkrError(
                        "The keys were not confirmed, so this site has told nothing of its rows. "
                        "If the fingerprints differ, the server has swapped a key, or a site has "
                        "another invite. Otherwise join again."
                    )
            return worker.returncode

    def _record_run_end(self, run: RemoteRunState) -> None:
        """Record that the site has had the run's model, in its last run and in its log."""
        last_run = load_last_run(self.state, self.invite.server_id)
        if last_run.token == run.token:
            save_last_run(self.state, self.invite.server_id, last_run._replace(ended=True))
        try:
            self.state.log_event("end", server=self.invite.address)
        except OSError as error:
            note(f"The run's end is not in the site's log: {error}")

    def _run_id(self, token: str) -> str:
        """Return the name, in the site's ledger and log, of the server's run with this token."""
        return f"{self.invite.server_id} {token}"


@contextmanager
def _killed_on_exit(worker: subprocess.Popen[bytes]) -> Iterator[None]:
    """Kill the worker after the `with` block, unless it has ended.

    That loses nothing, since all that it books and logs is on the disk at once.
    """
    try:
        yield
    finally:
        worker.kill()
