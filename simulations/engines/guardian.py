"""Stop an engine's processes once its launcher has gone, even by SIGKILL.

It runs as a script, with the work folder as its argument. It reads session ids and further
folders from standard input until that closes, kills those sessions, and removes the folders.
"""

import os
import shutil
import sys
import time
from contextlib import suppress

import psutil

# How long the guardian keeps killing before it gives up, and how long it sleeps between tries.
_KILL_TIMEOUT_SECONDS = 10
_KILL_INTERVAL_SECONDS = 0.05


def main(work_folder: str) -> None:
    """Wait for standard input to close, then kill the sessions and remove the folders."""
    sessions, more_folders = _read_until_closed()
    _kill_sessions(sessions)
    for folder in [work_folder, *more_folders]:
        shutil.rmtree(folder, ignore_errors=True)


def session_processes(sessions: set[int]) -> list[psutil.Process]:
    """List the living processes in these sessions, and all their descendants."""
    processes = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if os.getsid(process.pid) in sessions and process.status() != psutil.STATUS_ZOMBIE:
                processes += [process, *process.children(recursive=True)]
    return processes


def _read_until_closed() -> tuple[set[int], list[str]]:
    """Return the sessions and the folders that the launcher names, one to a line."""
    sessions: set[int] = set()
    folders = []
    for line in map(os.fsdecode, sys.stdin.buffer):
        if line.startswith("/"):
            folders.append(line.removesuffix("\n"))
        elif int(line) > 0:
            sessions.add(int(line))
        else:  # a negative id is a session that has ended, and may be reused
            sessions.discard(-int(line))
    return sessions, folders


def _kill_sessions(sessions: set[int]) -> None:
    deadline = time.monotonic() + _KILL_TIMEOUT_SECONDS
    while True:
        alive = session_processes(sessions)
        if not alive or time.monotonic() >= deadline:
            return
        for process in alive:
            with suppress(psutil.Error):
                process.kill()  # all that they hold is thrown away with the folder
        time.sleep(_KILL_INTERVAL_SECONDS)


if __name__ == "__main__":
    main(sys.argv[1])
