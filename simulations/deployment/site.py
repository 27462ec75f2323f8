"""Taking part in a deployed run: check, agree, answer, and fetch the model."""

import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from clients.demands import check_run
from clients.shard import allowed_copy_of
from fedkr import registry
from fedkr.core.search.devices import find_device
from fedkr.data.images import check_images
from fedkr.data.table import Table
from fedkr.errors import FedkrError, Refusal, listing, note, require
from fedkr.options import Config
from fedkr.privacy.accounting import rho_for
from fedkr.privacy.noise import require_secure_noise
from fedkr.privacy.pins import read_pins
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import printable
from fedkr.settings import Settings
from fedkr.settings.privacy import SiteDemands
from fedkr.storage.model_file import SavedModel
from simulations.deployment.caller import Caller, RunState
from simulations.deployment.credentials import write_secret
from simulations.deployment.invites import Invite
from simulations.deployment.offer import COLUMNS, own_reading, read_offer
from simulations.deployment.result import unpack_model
from simulations.deployment.terms import check_no_weaker
from simulations.deployment.worker import FATAL, Orders
from simulations.disclosure import disclosures
from simulations.environment import child_environment
from simulations.options import JoinOptions

_MOST_QUICK_STOPS, _QUICK = 5, 20.0  # seconds


class JoiningSite:
    """Making one checks all that can be checked without the server."""

    def __init__(self, invite: Invite, data: Path, own: JoinOptions, reading: Config) -> None:
        self.invite, self.data, self.own = invite, data, own
        self.invited = Settings.from_config(invite.run)
        self.demands = SiteDemands.from_config(own.to_config())
        self.state = SiteState(invite.site, self.demands, data)
        self._check_demands(self.invited)
        self.reading = own_reading(reading, self.invited)
        self.floor = max(own.min_cluster_size, self.invited.min_cluster_size)
        table = read_offer(data, self.reading, self.invited, self.floor)
        for remark in table.notes:
            note(remark)
        self._check_table(table)
        self.digest, self.summary = table.digest(), self._describe(table)
        self._places = table.positions
        # A server can start run after run, and this command has agreed to one.
        epsilon = self.invited.epsilon
        self._ceiling = (
            self.state.spent() + rho_for(epsilon, self.invited.delta) if epsilon else math.inf
        )

    def options_to_label(self) -> Config:
        """How `predict` reads the file. It finds named columns by the model's names."""
        options = {k: v for k, v in self.reading.reading_options().items() if k not in COLUMNS}
        return options | ({"features": ",".join(map(str, self._places))} if self._places else {})

    def take_part(self, keep: Callable[[SavedModel], None]) -> None:
        """Until the run has ended well, and `keep` has had the model."""
        with closing(Caller(self.invite, self.own.connect_timeout)) as caller:
            stops = 0
            while not (run := self._agreed(caller.state())).finished:
                if stops >= _MOST_QUICK_STOPS:
                    raise FedkrError("This site's node keeps stopping. The notes above say why.")
                print("Connected. The run goes on once every site is there.", file=sys.stderr)
                started = time.monotonic()
                if self._work(self.orders(run.config)) == FATAL:
                    raise FedkrError("This site can't go on. The note above says why.")
                stops = (stops + 1) * (time.monotonic() - started < _QUICK)
            saved = unpack_model(caller.model(), run.settings.codec)
            keep(replace(saved, reading=self.options_to_label()))
            caller.done()

    def _check_demands(self, run: Settings) -> None:
        try:
            check_run(self.demands, self.own.min_cluster_size, run)
            if run.epsilon and self.demands.max_epsilon:
                self.state.check_cap(rho_for(run.epsilon, run.delta))
            if run.strategy not in registry.BUILT_IN:
                registry.task_class(allowed_copy_of(run.strategy, self.own.allow_strategies or ""))
        except Refusal as refusal:
            raise FedkrError(f"This site {refusal}") from None
        if run.epsilon:
            require_secure_noise()
        if run.deep:
            require("torch", "deep", f"The run's --strategy {run.strategy}")
        if self.demands.pinned_keys:
            pins = read_pins(Path(self.demands.pinned_keys).expanduser())
            if pins.get(self.invite.site) != self.state.identity().public_key().public_bytes_raw():
                raise FedkrError(
                    f"--pinned-keys lacks this site's own key. Add what `fedkr site "
                    f"{self.invite.site}` prints, with the same --state-dir if any."
                )
        find_device(self.own.device)

    def _check_table(self, table: Table) -> None:
        if not len(table.x):
            raise FedkrError(f"{self.data} has no rows. Give a file with rows.")
        if self.invited.prepares:
            check_images(table.x, str(self.data), bool(table.levels))
        if table.levels and self.invited.epsilon:
            raise FedkrError(
                "The run's --epsilon can't protect categories. Leave those columns out."
            )

    def _describe(self, table: Table) -> str:
        columns = listing(table.columns, 40) if table.columns else f"{table.x.shape[1]:,} columns"
        told = replace(self.invited, categorical="some" if table.levels else None)
        if table.y is not None:
            name = repr(self.reading.label or self.invited.label or "y")
            columns += f", with {len(np.unique(table.y)):,} classes in the label {name}"
        return "\n".join(
            [
                f"{self.invite.site} offers {len(table.x):,} rows of {printable(columns)}.",
                f"The server at {self.invite.address} will learn:",
                *(f"- {line}" for line in disclosures(told, self.floor, table.y is not None)),
            ]
        )

    def _agreed(self, run: RunState) -> RunState:
        if run.failure:
            raise FedkrError(f"The server has stopped the run: {run.failure}")
        settings = run.settings
        check_no_weaker(self.invited, settings)
        self._check_demands(settings)
        self._check_same_data(run)
        return run

    def _check_same_data(self, run: RunState) -> None:
        """The server can't always tell, and need not stop the run for it."""
        path, own = self.state.folder / "run.json", {"token": run.token, "digest": self.digest}
        earlier = {}
        with suppress(OSError, ValueError, TypeError):
            earlier = dict(json.loads(path.read_bytes()))
        if run.finished:
            if earlier != own:
                note(
                    f"That run had ended before, and did not see {self.data} as it is now. For a "
                    "new one, the server needs --overwrite or another --out."
                )
            return
        if run.begun and earlier.get("token") == run.token and earlier != own:
            raise FedkrError(
                f"{self.data} has changed since the run began, or is read with other options. "
                "Put it back and join again, or ask for a new run."
            )
        self.state.folder.mkdir(0o700, parents=True, exist_ok=True)
        write_secret(path, json.dumps(own))

    def orders(self, run: Config) -> Orders:
        return Orders(
            asdict(self.invite),
            str(self.data),
            self.digest,
            self.reading.to_config(),
            self.floor,
            self._ceiling,
            self.own.to_config() | {"name": self.invite.site},
            run,
            self.own.connect_timeout,
        )

    def _work(self, orders: Orders) -> int:
        """Run the node until it stops, and return its exit code."""
        command = [sys.executable, "-P", "-m", Orders.__module__]
        with subprocess.Popen(command, stdin=subprocess.PIPE, env=child_environment()) as worker:
            assert worker.stdin is not None
            with suppress(BrokenPipeError):
                worker.stdin.write(orders.line())
                worker.stdin.flush()
            return worker.wait()
