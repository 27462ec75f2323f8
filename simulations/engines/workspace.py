"""A private folder and environment for Flower's programs, and the processes started in it."""

import os
import re
import site
import socket
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Self

from fedkr import registry
from fedkr.cache import cache_folder
from fedkr.errors import FedkrError

_NO_OUTBOUND_CALLS = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # keeps Ray on 127.0.0.1, on Linux too
    "NO_PROXY": "127.0.0.1,localhost",
    "no_proxy": "127.0.0.1,localhost",
}


class Workspace:
    """Leaving it stops every process that it started, and deletes the folder."""

    def __enter__(self) -> Self:
        if os.name != "posix":
            raise FedkrError("This engine needs Linux or macOS. Use --engine local, or WSL.")
        self.folder = Path(tempfile.mkdtemp(prefix="fedkr-"))
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ports: set[int] = set()
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("guardian.py"), self.folder],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # out of Ctrl-C's reach
        )
        # Ray asks cloud metadata addresses where it runs unless its HOME holds this file.
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        self.environment = _environment(self.folder)
        return self

    def __exit__(self, *_: object) -> None:
        self._guardian.communicate()
        for process in self.processes.values():
            process.wait()

    def make_importable(self, strategy: str) -> None:
        """Let the processes find a plug-in's module where this one found it."""
        folder = registry.import_folder(strategy)
        if folder and str(folder) not in (*site.getsitepackages(), site.getusersitepackages()):
            paths = [self.environment.get("PYTHONPATH"), str(folder)]
            self.environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

    def start(self, name: str, *command: object, **environment: str) -> subprocess.Popen[bytes]:
        with open(self.folder / f"{name}.log", "wb") as log:
            process = self.processes[name] = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=self.environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._tell_guardian(process.pid)
        return process

    def call(self, *command: object) -> str:
        """Run a short command to its end, and return what it printed."""
        process = self.start("call", *command)
        code = process.wait()
        self._tell_guardian(-process.pid)
        if code:
            raise FedkrError(f"{' '.join(map(str, command[:3]))} failed: {self.last_words('call')}")
        return self.log("call")

    def log(self, name: str) -> str:
        text = (self.folder / f"{name}.log").read_text("utf-8", "replace")
        return re.sub(r"\x1b\[[0-9;]*m", "", text)

    def last_words(self, name: str) -> str:
        return " ".join(" ".join(self.log(name).strip().splitlines()[-6:]).split())

    def free_port(self) -> int:
        while True:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def _tell_guardian(self, session: int) -> None:
        assert self._guardian.stdin is not None
        self._guardian.stdin.write(b"%d\n" % session)


def _environment(home: Path) -> dict[str, str]:
    """The user's own Flower and Ray settings are neither read nor changed."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("FLWR_", "RAY_"))}
    scripts = [sysconfig.get_path("scripts"), str(Path(site.getuserbase(), "bin"))]
    root = str(Path(__file__).parents[2])
    if root not in (*site.getsitepackages(), site.getusersitepackages()):  # run from a clone
        kept["PYTHONPATH"] = os.pathsep.join(filter(None, [root, kept.get("PYTHONPATH")]))
    return (
        kept
        | _NO_OUTBOUND_CALLS
        | {
            "HOME": str(home),
            "FLWR_HOME": str(home / "flwr"),
            "TMPDIR": str(home),
            "PATH": os.pathsep.join([scripts[0], kept.get("PATH", os.defpath), scripts[1]]),
            "PYTHONUSERBASE": site.getuserbase(),
            "FEDKR_CACHE": str(cache_folder("").absolute()),
        }
    )
