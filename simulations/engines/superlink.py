"""A SuperLink of our own on a loopback port, and one run on it through `flwr run`."""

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

_CONNECTION = "fedkr"
_START_UP = 120  # seconds
COMPONENTS = {"serverapp": "strategies.app:app", "clientapp": "clients.app:app"}


class SuperLinkProcess:
    def __init__(self, space: Workspace, simulation: bool) -> None:
        self.workspace, port = space, space.free_port()
        self._stopped: set[str] = set()
        self.address = f"127.0.0.1:{port}"
        authority, self.certificate = CertificateAuthority.new(), space.folder / "authority.crt"
        self.certificate.write_text(authority.certificate)
        own, key = authority.write_server_files("127.0.0.1", space.folder)
        flags: list[object] = ["--insecure", "--simulation"]
        connection: dict[str, object] = {"insecure": True}
        if not simulation:
            flags = ["--ssl-ca-certfile", self.certificate, "--ssl-certfile", own]
            flags += ["--ssl-keyfile", key, "--enable-supernode-auth"]
            connection = {"root-certificates": str(self.certificate)}
        config = {"default": _CONNECTION, _CONNECTION: {"address": self.address} | connection}
        (space.folder / "flwr").mkdir()
        (space.folder / "flwr/config.toml").write_text(tomli_w.dumps({"superlink": config}))
        flags += [
            "--disable-runtime-dependency-installation",
            "--host",
            "127.0.0.1",
            "--port",
            port,
        ]
        space.start_process("superlink", "flower-superlink", *flags)
        self._wait_for(port)

    def run(
        self, settings: Settings, on_round: RoundCallback | None, federation: str = ""
    ) -> list[RoundRecord]:
        folder = RunFolder(
            Path(settings.out or self.workspace.folder / "run").expanduser().absolute()
        )
        follower = _Follower(folder, on_round)
        stream = self.submit(replace(settings, out=str(folder.path)).to_config(), federation)
        while stream.poll() is None:
            time.sleep(0.2)
            self._check_alive()
            self._note_stopped_nodes()
            follower.report()
        follower.report()
        self.check_run_completed()
        checkpoint = folder.read_checkpoint()
        return checkpoint[0]["rows"] if checkpoint else []

    def submit(
        self, config: Config, federation: str = "", components: dict[str, str] = COMPONENTS
    ) -> Any:
        """The bundle only names the installed apps, so their compiled kernels are found again."""
        app = self.workspace.folder / "app"
        app.mkdir(exist_ok=True)
        flower = {"publisher": "fedkr", "components": components, "config": config}
        project = {"name": "fedkr-run", "version": __version__}
        text = tomli_w.dumps({"project": project, "tool": {"flwr": {"app": flower}}})
        (app / "pyproject.toml").write_text(text, "utf-8")
        more = ["--federation-config", federation] if federation else []
        return self.workspace.start_process(
            "run", "flwr", "run", app, _CONNECTION, "--stream", *more
        )

    def check_run_completed(self) -> None:
        """`flwr run` exits 0 even when the ServerApp fails, so ask the SuperLink."""
        for _ in range(10):
            printed = self.workspace.run_command("flwr", "list", _CONNECTION, "--format", "json")
            runs = json.JSONDecoder().raw_decode(printed[printed.index("{") :])[0].get("runs")
            if not runs or runs[0]["status"].startswith("finished"):
                break
        if not runs or runs[0]["status"] != "finished:completed":
            details = runs[0].get("status-details") if runs else None
            raise FedkrError(f"The server app failed: {details or self.workspace.log_tail('run')}")

    def _wait_for(self, port: int) -> None:
        deadline = time.monotonic() + _START_UP
        while time.monotonic() < deadline:
            self._check_alive()
            with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
                return
            time.sleep(0.1)
        raise FedkrError(f"The SuperLink did not start: {self.workspace.log_tail('superlink')}")

    def _note_stopped_nodes(self) -> None:
        """A SuperNode that is turned away says that it ended gracefully, with status 0."""
        for name, process in self.workspace.processes.items():
            if (
                name.startswith("node-")
                and process.poll() is not None
                and name not in self._stopped
            ):
                self._stopped.add(name)
                refused = "The SuperLink refused its key or its clock. " * (process.returncode == 0)
                note(
                    f"{name} has stopped. {refused}Its last words: {self.workspace.log_tail(name)}"
                )

    def _check_alive(self) -> None:
        if self.workspace.processes["superlink"].poll() is not None:
            raise FedkrError(f"The SuperLink stopped: {self.workspace.log_tail('superlink')}")


class _Follower:
    """Passes on the rounds and notes that the ServerApp, in another process, writes down."""

    def __init__(self, folder: RunFolder, on_round: RoundCallback | None) -> None:
        self.folder, self.on_round = folder, on_round
        self._stamps = {name: self._stamp(name) for name in ("notes.txt", "rounds.csv")}
        self._notes: set[str] = set()
        self._round = 0

    def report(self) -> None:
        if self._changed("notes.txt"):
            for line in (self.folder.path / "notes.txt").read_text("utf-8").splitlines():
                if line not in self._notes and not line.startswith("Stopped: "):
                    self._notes.add(line)
                    note(line)
        if (
            self.on_round
            and self._changed("rounds.csv")
            and (saved := self.folder.read_checkpoint())
        ):
            for row in saved[0]["rows"][self._round :]:
                self._round = row["round"]
                self.on_round(row)

    def _changed(self, name: str) -> bool:
        before, self._stamps[name] = self._stamps[name], self._stamp(name)
        return self._stamps[name] not in (before, None)

    def _stamp(self, name: str) -> int | None:
        with suppress(OSError):
            return (self.folder.path / name).stat().st_mtime_ns
        return None
