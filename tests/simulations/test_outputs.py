"""No result is lost, shared with another run, or opened to other users."""

import errno
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from fedkr.storage.atomic import write_text
from fedkr.storage.folder_locks import claim_output_folder, lock_folder
from simulations.cli import main

RUN = "simulate --sets 3 --rounds 2 --clients 2"


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def test_an_output_keeps_its_mode_and_a_link_is_followed():
    Path("own.csv").touch(0o600)
    Path("link.csv").symlink_to("own.csv")
    write_text("link.csv", "new")
    assert Path("link.csv").is_symlink()
    assert (Path("own.csv").read_text(), mode("own.csv")) == ("new", 0o600)


def test_a_secret_is_a_private_file_whatever_was_there():
    Path("public").touch(0o644)
    Path("key").symlink_to("public")
    write_text("key", "secret", private=True)
    assert (Path("key").is_symlink(), mode("key"), Path("public").read_text()) == (False, 0o600, "")


def test_a_pipe_is_written_to():
    os.mkfifo("pipe")
    with ThreadPoolExecutor() as pool:
        heard = pool.submit(Path("pipe").read_text)
        write_text("pipe", "rows")
        assert heard.result(30) == "rows" and Path("pipe").is_fifo()


def test_only_a_dead_processes_partial_file_goes():
    (dead := subprocess.Popen(["true"])).wait()
    stale, busy = (Path(f".out.csv.{process}.partial") for process in (dead.pid, os.getppid()))
    stale.touch()
    busy.touch()
    write_text("out.csv", "")
    assert (stale.exists(), busy.exists()) == (False, True)


def test_runs_that_start_at_once_share_no_folder(capsys):
    with claim_output_folder(None, "run") as first, claim_output_folder(None, "run") as second:
        assert (first.name, second.name) == ("run", "run-2")
    with lock_folder(Path("out")), ThreadPoolExecutor() as pool:
        assert pool.submit(main, f"{RUN} --out out --overwrite".split()).result() == 1
    assert "Another run is writing out" in capsys.readouterr().err


def test_a_full_disk_is_named_and_the_old_file_stays(cli, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    cli(f"{RUN} --out run")
    Path("old.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    assert "disk is full, so old.csv" in cli("export run --out old.csv", 1).err
    assert Path("old.csv").read_text() == "old"


@pytest.mark.slow
@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_does_not_stop_the_work(stream):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "simulations", *RUN.split(), "--out", "run"]
    assert subprocess.run(command, **{stream: writing}).returncode == 0
    assert Path("run/model.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "start"),
    [("report run", b"<!"), ("export run", b"cluster"), ("plot run", b"\x89PNG")],
)
def test_standard_output_gets_the_file_and_nothing_else(cli, command, start):
    cli(f"{RUN} --out run")
    line = [sys.executable, "-m", "simulations", *command.split(), "--out", "/dev/stdout"]
    with open("written", "wb") as file:
        subprocess.run(line, stdout=file, check=True)
    written = Path("written").read_bytes()
    assert written.removeprefix(b"\xef\xbb\xbf").startswith(start) and b"Saved" not in written


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_standard_output_is_one_line(cli):
    cli(f"{RUN} --out run")
    with open("/dev/full", "w") as full:
        line = [sys.executable, "-m", "simulations", "export", "run"]
        done = subprocess.run(line, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
