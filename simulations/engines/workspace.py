"""Run Flower's programs in a private folder and environment, and clean up after them."""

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

# The longest path that the system allows for a socket.
_MAX_SOCKET_PATH_BYTES = 107 if sys.platform == "linux" else 103

# Ray adds /ray/session_DATE_TIME_MICROSECONDS_PID/sockets/plasma_store to its folder's path. That
# folder is ours, and adds a slash and a name of 8 characters to its parent's.
_RAY_SOCKET_SUFFIX_BYTES = 68
_RAY_FOLDER_BYTES = 9
_MAX_RAY_PARENT_BYTES = _MAX_SOCKET_PATH_BYTES - _RAY_SOCKET_SUFFIX_BYTES - _RAY_FOLDER_BYTES

# The last lines of a log that a message quotes.
_LOG_TAIL_LINES = 6

_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


class Workspace:
    """A workspace is a temporary folder, an environment, and the processes started in them.

    Use it in a `with` statement. Leaving it stops every process that it started, and deletes the
    folder. The script `guardian.py` does that, so it also happens if this process is killed.
    """

    def __enter__(self) -> Self:
        if os.name != "posix":
            raise FedkrError("This engine needs Linux or macOS. Use --engine local, or WSL.")

        self.folder = Path(tempfile.mkdtemp(prefix="fedkr-"))
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self._ray_folder: Path | None = None
        self._used_ports: set[int] = set()
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("guardian.py"), self.folder],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # out of Ctrl-C's reach
        )

        # Ray asks cloud metadata addresses where it runs unless its HOME holds this file.
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}\n")
        self.environment = _make_environment(self.folder)
        return self

    def __exit__(self, _: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, FedkrError):
            self._keep_logs()
        self._guardian.communicate()  # closing its input makes it clean up
        for process in self.processes.values():
            process.wait()

    def make_ray_folder(self) -> None:
        """Give Ray a folder with a short path.

        Its sockets lie deep in its folder, and a socket's path may have as few as 103 bytes.
        """
        chosen_parent = os.environ.get("RAY_TMPDIR")
        parents = [chosen_parent] if chosen_parent else [tempfile.gettempdir(), "/tmp"]
        for parent in parents:
            path_bytes = os.fsencode(os.path.abspath(parent))
            if len(path_bytes) <= _MAX_RAY_PARENT_BYTES:
                Path(parent).mkdir(parents=True, exist_ok=True)
                self._ray_folder = Path(tempfile.mkdtemp(prefix="", dir=parent)).absolute()
                self._tell_guardian(self._ray_folder)
                self.environment["RAY_TMPDIR"] = str(self._ray_folder)
                return
        raise FedkrError(
            f"RAY_TMPDIR is too long for Ray's sockets. Give a path of at most "
            f"{_MAX_RAY_PARENT_BYTES} bytes, or unset it."
        )

    def make_importable(self, strategy: str) -> None:
        """Let the processes find a plug-in's module where this one found it."""
        folder = registry.import_folder(strategy)
        if folder and str(folder) not in (*site.getsitepackages(), site.getusersitepackages()):
            paths = [self.environment.get("PYTHONPATH"), str(folder)]
            self.environment["PYTHONPATH"] = os.pathsep.join(path for path in paths if path)

    def start_process(
        self, name: str, *command: object, **environment: str
    ) -> subprocess.Popen[bytes]:
        """Start a command in a session of its own, with its output in the log called `name`.

        `environment` adds variables to the workspace's, for this process alone.
        """
        with open(self.folder / f"{name}.log", "wb") as log:
            process = subprocess.Popen(
                [str(word) for word in command],
                cwd=self.folder,
                env=self.environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
            self.processes[name] = process
        self._tell_guardian(process.pid)
        return process

    def run_command(self, *command: object) -> str:
        """Run a short command to its end, and return what it printed."""
        process = self.start_process("call", *command)
        exit_code = process.wait()
        self._tell_guardian(-process.pid)
        if exit_code:
            first_words = " ".join(str(word) for word in command[:3])
            raise FedkrError(f"{first_words} failed: {self.log_tail('call')}")
        return self.read_log("call")

    def read_log(self, name: str) -> str:
        """Return all that the process called `name` has printed, without its colours."""
        text = (self.folder / f"{name}.log").read_text("utf-8", "replace")
        return _COLOUR_CODE.sub("", text)

    def log_tail(self, name: str) -> str:
        """Return the end of a process's log as one line, for a message."""
        lines = self.read_log(name).strip().splitlines()
        words = " ".join(lines[-_LOG_TAIL_LINES:]).split()
        return " ".join(words)

    def free_port(self) -> int:
        """Find a loopback port that is free now, and that this workspace has not handed out."""
        while True:
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in self._used_ports:
                self._used_ports.add(port)
                return port

    def _keep_logs(self) -> None:
        """Copy the logs to a folder that outlives the workspace, and tell the user where it is."""
        logs = list(self.folder.glob("*.log"))
        if self._ray_folder:
            ray_logs = self._ray_folder.glob("ray/session_2*/logs/*")
            logs.extend(path for path in ray_logs if path.is_file())

        logs_folder = Path(tempfile.mkdtemp(prefix="fedkr-logs-"))
        for log in logs:
            with suppress(OSError):
                shutil.copy(log, logs_folder)
        note(f"The logs of Flower's programs are kept in {logs_folder}.")

    def _tell_guardian(self, session_or_folder: int | Path) -> None:
        """Name a session to kill or a folder to remove. Minus a session's id takes it back."""
        assert self._guardian.stdin is not None
        self._guardian.stdin.write(os.fsencode(f"{session_or_folder}\n"))


def _make_environment(home: Path) -> dict[str, str]:
    """Make the variables that keep the programs' files in `home`.

    The user's packages and fedkr's cache are named too, since they would move with HOME.
    """
    installed_scripts = sysconfig.get_path("scripts")
    user_scripts = str(Path(site.getuserbase(), "bin"))
    search_path = [installed_scripts, os.environ.get("PATH", os.defpath), user_scripts]
    loopback_hosts = "127.0.0.1,localhost"
    return child_environment() | {
        "HOME": str(home),
        "FLWR_HOME": str(home / "flwr"),
        "TMPDIR": str(home),
        "PATH": os.pathsep.join(search_path),
        "PYTHONUSERBASE": site.getuserbase(),
        "FEDKR_CACHE": str(cache_folder("").absolute()),
        "NO_PROXY": loopback_hosts,
        "no_proxy": loopback_hosts,
    }
