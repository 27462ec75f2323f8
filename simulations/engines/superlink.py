"""Start a SuperLink of our own on a loopback port, and follow one `flwr run` on it."""

import json
import socket
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from fedkr import __version__
from fedkr.errors import FedkrError
from fedkr.notes import note
from fedkr.options import Config
from fedkr.settings import Settings
from fedkr.storage.run_folder import RunFolder
from simulations.deployment.credentials import CertificateAuthority
from simulations.engines.workspace import Workspace
from strategies.server.loop import RoundCallback, RoundRecord

COMPONENTS = {"serverapp": "strategies.app:app", "clientapp": "clients.app:app"}

# The name of our SuperLink in the config of the `flwr` command.
_CONNECTION_NAME = "fedkr"

# How long the SuperLink may take to open its port. Longer bears a slower machine.
_START_UP_TIMEOUT_SECONDS = 120

# The sleeps between looks at that port, and between looks at a run. Shorter notices sooner.
_PORT_POLL_SECONDS = 0.1
_RUN_POLL_SECONDS = 0.2

# How often the SuperLink is asked about a run, until it says that the run has finished.
_MAX_STATUS_REQUESTS = 10


class SuperLinkProcess:
    """A SuperLink process is Flower's server program, which runs until its workspace closes.

    Making one starts the program, and waits until it listens. With `simulation` it simulates its
    nodes, and has no TLS. Otherwise it has TLS, and admits only SuperNodes with registered keys.
    """

    def __init__(self, workspace: Workspace, simulation: bool) -> None:
        self.workspace = workspace
        self._stopped_nodes: set[str] = set()  # those that the user has been told about
        port = workspace.free_port()
        self.address = f"127.0.0.1:{port}"

        authority = CertificateAuthority.new()
        self.certificate = workspace.folder / "authority.crt"
        self.certificate.write_text(authority.certificate)
        server_certificate, server_key = authority.write_server_files("127.0.0.1", workspace.folder)

        flags: list[object]
        if simulation:
            flags = ["--insecure", "--simulation"]
            self._write_connection({"insecure": True})
        else:
            flags = ["--ssl-ca-certfile", self.certificate, "--ssl-certfile", server_certificate]
            flags += ["--ssl-keyfile", server_key, "--enable-supernode-auth"]
            self._write_connection({"root-certificates": str(self.certificate)})
        flags += ["--disable-runtime-dependency-installation"]
        flags += ["--host", "127.0.0.1", "--port", port]

        workspace.start_process("superlink", "flower-superlink", *flags)
        self._wait_until_listening(port)

    def run(
        self, settings: Settings, on_round: RoundCallback | None, federation: str = ""
    ) -> list[RoundRecord]:
        """Submit a run, pass on its rounds and notes as they come, and return the rounds' records.

        `federation` is Flower's `--federation-config`, for a simulation.
        """
        out = Path(settings.out or self.workspace.folder / "run")
        folder = RunFolder(out.expanduser().absolute())
        follower = _RunFollower(folder, on_round)

        config = replace(settings, out=str(folder.path)).to_config()
        flwr_run = self.submit(config, federation)
        while flwr_run.poll() is None:
            time.sleep(_RUN_POLL_SECONDS)
            self._check_alive()
            self._note_stopped_nodes()
            follower.report()
        follower.report()

        self.check_run_completed()
        return _saved_rounds(folder)

    def submit(
        self, config: Config, federation: str = "", components: dict[str, str] = COMPONENTS
    ) -> Any:
        """Start `flwr run` with this run config, and return its process, which ends with the run.

        The bundle only names the installed apps, so their compiled kernels are found again.
        """
        app_folder = self.workspace.folder / "app"
        app_folder.mkdir(exist_ok=True)
        flower_app = {"publisher": "fedkr", "components": components, "config": config}
        pyproject = {
            "project": {"name": "fedkr-run", "version": __version__},
            "tool": {"flwr": {"app": flower_app}},
        }
        (app_folder / "pyproject.toml").write_text(tomli_w.dumps(pyproject), "utf-8")

        command: list[object] = ["flwr", "run", app_folder, _CONNECTION_NAME, "--stream"]
        if federation:
            command += ["--federation-config", federation]
        return self.workspace.start_process("run", *command)

    def check_run_completed(self) -> None:
        """Raise FedkrError unless the SuperLink says that the run has completed.

        It has to be asked, since `flwr run` exits with 0 even when the ServerApp fails.
        """
        for _ in range(_MAX_STATUS_REQUESTS):
            runs = self._list_runs()
            if not runs or runs[0]["status"].startswith("finished"):
                break

        if not runs or runs[0]["status"] != "finished:completed":
            details = runs[0].get("status-details") if runs else None
            raise FedkrError(f"The server app failed: {details or self.workspace.log_tail('run')}")

    def _list_runs(self) -> Any:
        """Return the runs that `flwr list` prints, whatever text surrounds their JSON."""
        printed = self.workspace.run_command("flwr", "list", _CONNECTION_NAME, "--format", "json")
        json_start = printed.index("{")
        listing, _ = json.JSONDecoder().raw_decode(printed[json_start:])
        return listing.get("runs")

    def _write_connection(self, security: dict[str, object]) -> None:
        """Write the config by which the workspace's `flwr` commands reach this SuperLink."""
        connection = {"address": self.address, **security}
        config = {"superlink": {"default": _CONNECTION_NAME, _CONNECTION_NAME: connection}}
        flower_home = self.workspace.folder / "flwr"
        flower_home.mkdir()
        (flower_home / "config.toml").write_text(tomli_w.dumps(config))

    def _wait_until_listening(self, port: int) -> None:
        deadline = time.monotonic() + _START_UP_TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            self._check_alive()
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), timeout=1):
                return
            time.sleep(_PORT_POLL_SECONDS)
        raise FedkrError(f"The SuperLink did not start: {self.workspace.log_tail('superlink')}")

    def _note_stopped_nodes(self) -> None:
        """Tell the user, once, about each SuperNode that has stopped."""
        for name, process in self.workspace.processes.items():
            has_stopped = name.startswith("node-") and process.poll() is not None
            if not has_stopped or name in self._stopped_nodes:
                continue
            self._stopped_nodes.add(name)

            # A SuperNode that is turned away says that it ended gracefully, with status 0.
            was_refused = process.returncode == 0
            reason = "The SuperLink refused its key or its clock. " if was_refused else ""
            note(f"{name} has stopped. {reason}Its last words: {self.workspace.log_tail(name)}")

    def _check_alive(self) -> None:
        if self.workspace.processes["superlink"].poll() is not None:
            raise FedkrError(f"The SuperLink stopped: {self.workspace.log_tail('superlink')}")


class _RunFollower:
    """A run follower passes on the rounds and notes that the ServerApp's process writes down."""

    def __init__(self, folder: RunFolder, on_round: RoundCallback | None) -> None:
        self.folder = folder
        self.on_round = on_round
        self._mtimes = {name: self._mtime(name) for name in ("notes.txt", "rounds.csv")}
        self._reported_notes: set[str] = set()
        self._last_reported_round = 0

    def report(self) -> None:
        """Pass on the notes and the rounds that are new since the last call."""
        if self._has_changed("notes.txt"):
            for line in (self.folder.path / "notes.txt").read_text("utf-8").splitlines():
                if line not in self._reported_notes and not line.startswith("Stopped: "):
                    self._reported_notes.add(line)
                    note(line)

        if self.on_round and self._has_changed("rounds.csv"):
            for record in _saved_rounds(self.folder)[self._last_reported_round :]:
                self._last_reported_round = record["round"]
                self.on_round(record)

    def _has_changed(self, name: str) -> bool:
        """Say whether a file exists, and has been written since the last look at it."""
        previous = self._mtimes[name]
        current = self._mtime(name)
        self._mtimes[name] = current
        return current is not None and current != previous

    def _mtime(self, name: str) -> int | None:
        """Return when a file was last written, in nanoseconds, or None if it is missing."""
        with suppress(OSError):
            return (self.folder.path / name).stat().st_mtime_ns
        return None


def _saved_rounds(folder: RunFolder) -> list[RoundRecord]:
    """Return the record of each round in a run's checkpoint, if it has one yet."""
    checkpoint = folder.read_checkpoint()
    if not checkpoint:
        return []
    state, _ = checkpoint
    records: list[RoundRecord] = state["rows"]
    return records
