"""A private folder and environment for Flower's programs, and the processes started in it."""

import os
import re
import shutil
import site
import socket
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Self

from fedkr import registry
from fedkr.cache import cache_folder
from fedkr.errors import FedkrError
from fedkr.notes import note
from simulations.deployment.environment import child_environment

# Ray adds /ray/session_DATE_TIME_MICROSECONDS_PID/sockets/plasma_store, and we a folder of 8.
_LONGEST_RAY_PARENT = (107 if sys.platform == "linux" else 103) - 68 - 9


class Workspace:
    """Leaving it stops every process that it started, and deletes the folder."""

    def __enter__(self) -> Self:
        if os.name != "posix":
            raise FedkrError("This engine needs Linux or macOS. Use --engine local, or WSL.")
        self.folder = Path(tempfile.mkdtemp(prefix="fedkr-"))
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ray: Path | None = None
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

    def __exit__(self, _: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, FedkrError):
            self._keep_logs()
        self._guardian.communicate()
        for process in self.processes.values():
            process.wait()

    def make_ray_folder(self) -> None:
        """Its sockets lie deep in its folder, and a socket's path may have only 103 bytes."""
        chosen = os.environ.get("RAY_TMPDIR")
        for parent in [chosen] if chosen else [tempfile.gettempdir(), "/tmp"]:
            if len(os.fsencode(os.path.abspath(parent))) <= _LONGEST_RAY_PARENT:
                Path(parent).mkdir(parents=True, exist_ok=True)
                self._ray = Path(tempfile.mkdtemp(prefix="", dir=parent)).absolute()
                self._tell_guardian(self._ray)
                self.environment["RAY_TMPDIR"] = str(self._ray)
                return
        raise FedkrError(
            f"RAY_TMPDIR is too long for Ray's sockets. Give a path of at most "
            f"{_LONGEST_RAY_PARENT} bytes, or unset it."
        )

    def _keep_logs(self) -> None:
        logs = [*self.folder.glob("*.log")]
        if self._ray:
            logs += (p for p in self._ray.glob("ray/session_2*/logs/*") if p.is_file())
        kept = Path(tempfile.mkdtemp(prefix="fedkr-logs-"))
        for log in logs:
            with suppress(OSError):
                shutil.copy(log, kept)
        note(f"The logs of Flower's programs are kept in {kept}.")

    def make_importable(self, strategy: str) -> None:
        """Let the processes find a plug-in's module where this one found it."""
        folder = registry.import_folder(strategy)
        if folder and str(folder) not in (*site.getsitepackages(), site.getusersitepackages()):
            paths = [self.environment.get("PYTHONPATH"), str(folder)]
            self.environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))

    def start_process(
        self, name: str, *command: object, **environment: str
    ) -> subprocess.Popen[bytes]:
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

    def run_command(self, *command: object) -> str:
        """Run a short command to its end, and return what it printed."""
        process = self.start_process("call", *command)
        code = process.wait()
        self._tell_guardian(-process.pid)
        if code:
            raise FedkrError(f"{' '.join(map(str, command[:3]))} failed: {self.log_tail('call')}")
        return self.read_log("call")

    def read_log(self, name: str) -> str:
        text = (self.folder / f"{name}.log").read_text("utf-8", "replace")
        return re.sub(r"\x1b\[[0-9;]*m", "", text)

    def log_tail(self, name: str) -> str:
        return " ".join(" ".join(self.read_log(name).strip().splitlines()[-6:]).split())

    def free_port(self) -> int:
        while True:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def _tell_guardian(self, what: int | Path) -> None:
        assert self._guardian.stdin is not None
        self._guardian.stdin.write(os.fsencode(f"{what}\n"))


def _environment(home: Path) -> dict[str, str]:
    scripts = [sysconfig.get_path("scripts"), str(Path(site.getuserbase(), "bin"))]
    return child_environment() | {
        "HOME": str(home),
        "FLWR_HOME": str(home / "flwr"),
        "TMPDIR": str(home),
        "PATH": os.pathsep.join([scripts[0], os.environ.get("PATH", os.defpath), scripts[1]]),
        "PYTHONUSERBASE": site.getuserbase(),
        "FEDKR_CACHE": str(cache_folder("").absolute()),
        **dict.fromkeys(("NO_PROXY", "no_proxy"), "127.0.0.1,localhost"),
    }
