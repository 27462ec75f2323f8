"""`serve` and `join` as real processes, with things going wrong."""

import os
import re
import shutil
import signal
import socket
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from sklearn.metrics import adjusted_rand_score

from fedkr import load
from fedkr.storage.model_file import SavedModel
from simulations import simulate

pytestmark = pytest.mark.servers
SERVER = "10.9.0.1"
COLUMNS = {"exclude": "patient", "label": "kind", "sets": "3x2", "scale": "standard"}
FLAGS = " ".join(f"--{key} {value}" for key, value in COLUMNS.items())


def assert_as_unbroken(names, **options):
    """Under masks the sites' dither is secret, so last digits and the clusters' numbers differ."""
    rounds = simulate("sites", out="unbroken", **COLUMNS | options)
    unbroken, masked = load("unbroken"), options.get("secure")
    near = 1e-2 if "hidden" in options else 1e-4 if masked else 1e-9
    compared = slice(-1, None) if masked else slice(None)  # and so do the starts
    inertia = pd.read_csv("run/rounds.csv").inertia
    np.testing.assert_allclose(inertia[compared], rounds.inertia[compared], rtol=near)
    model = load("run") if masked else unbroken
    for name in names:
        for path in ("run", f"{name}.model.npz"):
            np.testing.assert_allclose(
                load(path).cluster_centers_, model.cluster_centers_, atol=1e-9
            )
        labelled = pd.read_csv(f"{name}.csv")
        assert labelled.patient.tolist() == pd.read_csv(f"sites/{name}.csv").patient.tolist()
        assert labelled.cluster.tolist() == model.predict(labelled).tolist()
        assert adjusted_rand_score(labelled.cluster, unbroken.predict(labelled)) > 0.95


class Namespaces:
    """The server and each site in a network of its own, with a cable from each to the server."""

    def __init__(self, sites):
        path = os.environ["PATH"] + ":/usr/sbin"
        tools = [shutil.which(name, path=path) for name in ("ip", "unshare", "nsenter")]
        if not all(tools) or subprocess.run(["unshare", "--net", "true"]).returncode:
            pytest.skip("network namespaces need Linux, iproute2 and the right to make them")
        self._ip, self.sites = tools[0], sites
        hold = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.holders = {name: subprocess.Popen(hold, **pipes) for name in ("server", *sites)}
        for holder in self.holders.values():
            holder.stdout.readline()
        self.ip("server", f"address add {SERVER}/32 dev lo", "link set lo up")
        for at, site in enumerate(sites, 1):
            cable = f"link add {site} type veth peer name out netns {self.holders[site].pid}"
            self.ip(
                "server", cable, f"address add 10.9.{at}.1/24 dev {site}", f"link set {site} up"
            )
            self.ip(site, f"address add 10.9.{at}.2/24 dev out", "link set out up")
            self.ip(site, f"route add {SERVER} via 10.9.{at}.1")

    def inside(self, name):
        return ["nsenter", "--net", "--target", str(self.holders[name].pid)]

    def ip(self, name, *commands):
        for command in commands:
            subprocess.run([*self.inside(name), self._ip, *command.split()], check=True)


@pytest.fixture
def network(site_files):
    yield (own := Namespaces(site_files))
    for holder in own.holders.values():
        holder.communicate()


@pytest.mark.parametrize("secure", [False, True])
def test_every_fault_ends_in_the_unbroken_runs_model(commands, network, secure):
    def serve():
        flags = "--codec compact --rounds 40" + " --no-secure" * (not secure)
        line = f"serve --host {SERVER} --sites north,south,west --out run {FLAGS} {flags}"
        return commands.start("server", line, network.inside("server"))

    def join(name):
        line = f"join invites/{name}.invite sites/{name}.csv --out {name}.csv"
        return commands.start(name, line, network.inside(name))

    def stands_still():
        time.sleep(1.5)
        before = commands.rounds()
        time.sleep(1.5)
        return commands.rounds() <= before + 1  # it may have answered just before

    server = serve()
    commands.wait_until(Path("invites/west.invite").exists)
    sites = {name: join(name) for name in network.sites}
    commands.after_rounds(2)

    network.ip("server", "link set north down")
    assert stands_still()
    network.ip("server", "link set north up")
    commands.after_rounds(2)

    os.killpg(sites["south"].pid, signal.SIGSTOP)
    assert stands_still()
    listening = [
        s for s in Path(f"/proc/{sites['south'].pid}/net").glob("tcp*") if " 0A " in s.read_text()
    ]
    assert not listening  # a site opens no port
    os.killpg(sites["south"].pid, signal.SIGCONT)
    commands.after_rounds(2)

    rows = Path("sites/west.csv").read_text()
    Path("sites/west.csv").write_text(rows[: rows.rindex("\n", 0, -1) + 1])
    commands.after_rounds(2)  # the site goes on with the rows that it began with
    [worker] = psutil.Process(sites["west"].pid).children()
    sites["west"].kill()
    commands.wait_until(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    assert commands.exit_codes(join("west")) == [1]
    assert "sites/west.csv has changed since the run began" in commands.log("west")
    Path("sites/west.csv").write_text(rows)
    sites["west"] = join("west")
    commands.after_rounds(3)

    server.kill()
    server.wait()
    assert commands.rounds() < 40
    server = serve()
    assert commands.exit_codes(server, *sites.values()) == [0] * 4, commands.logs()
    assert_as_unbroken(network.sites, codec="compact", rounds=40, secure=secure)


def test_a_site_that_stays_frozen_is_named_everywhere_and_nothing_is_lost(commands, site_files):
    def start_all(timeout):
        flags = f"--port {commands.port} --sites north,south,west --out run --no-secure --rounds 12"
        server = commands.start("server", f"serve {flags} {FLAGS} --timeout {timeout}")
        commands.wait_until(Path("invites/west.invite").exists)
        lines = {n: f"join invites/{n}.invite sites/{n}.csv --out {n}.csv" for n in site_files}
        return server, *(commands.start(name, line) for name, line in lines.items())

    simulate("sites", rounds=1, **COLUMNS)  # so that no site is slow for compiling its kernels
    server, north, south, west = start_all(25)
    commands.after_rounds(2)
    os.killpg(west.pid, signal.SIGSTOP)
    assert commands.exit_codes(server, north, south) == [1] * 3
    for name in ("server", "north", "south"):
        assert "west did not answer" in commands.log(name), commands.logs()
    os.killpg(west.pid, signal.SIGKILL)
    assert commands.exit_codes(*start_all(600)) == [0] * 4, commands.logs()
    assert_as_unbroken(site_files, rounds=12)


@pytest.mark.notes("that a site lacks", "Without offsets", "far out of line")
@pytest.mark.usefixtures("narrow_trials")
def test_a_masked_mixture_with_gaps_leaves_each_site_its_offset(commands, site_files):
    for at, name in enumerate(site_files):
        frame = pd.read_csv(f"sites/{name}.csv")
        frame[list("abcdef")] += 25 * at
        frame.drop(columns="abc"[at]).to_csv(f"sites/{name}.csv", index=False)
    # The tutorial's study has such a start over real sites, which takes hundreds of trips.
    model = {"strategy": "mixture", "covariance": "diag", "sets": 2, "missing": "keep"}
    columns = {"exclude": "patient", "label": "kind", "profile": "off"}
    simulate("sites", site_effects=True, rounds=1, out="first", **model, **columns)
    flags = "--init first"
    line = f"serve --port {commands.port} --sites north,south,west --out run {flags}"
    server = commands.start("server", f"{line} --exclude patient --label kind")
    commands.wait_until(Path("invites/west.invite").exists)
    lines = {n: f"join invites/{n}.invite sites/{n}.csv --out {n}.csv" for n in site_files}
    sites = [commands.start(name, line) for name, line in lines.items()]
    assert commands.exit_codes(server, *sites) == [0] * 4, commands.logs()
    assert "offset" not in SavedModel.load("run").arrays
    offsets = [SavedModel.load(f"{name}.model.npz").arrays["offset"].max() for name in site_files]
    assert offsets[2] - offsets[0] > 20
    sizes = pd.concat(pd.read_csv(f"{name}.csv") for name in site_files).cluster.value_counts()
    assert sizes.sort_index().tolist() == pd.read_csv("run/clusters.csv").rows.tolist()


WITH_A_FULL_DISK = """
import errno, sys
from fedkr.storage.run_folder import RunFolder
from simulations.cli import main

def write_table(self, *given):
    raise OSError(errno.ENOSPC, "No space left on device")

RunFolder.write_table = write_table
sys.exit(main())
"""


def test_the_servers_full_disk_is_named_at_the_sites(commands, site_files):
    line = f"serve --port {commands.port} --sites north,south --out run --no-secure {FLAGS}"
    server = commands.start("server", line, program=("-c", WITH_A_FULL_DISK))
    commands.wait_until(Path("invites/south.invite").exists)
    sites = [commands.start(n, f"join invites/{n}.invite sites/{n}.csv") for n in site_files[:2]]
    assert commands.exit_codes(server, *sites) == [1] * 3
    assert "The disk of run is full" in commands.log("server")
    assert "Its disk is full" in commands.log("north")


class Relay:
    """Counts the bytes between a site and the server, and cuts the connection after so many."""

    def __init__(self, port, cuts=()):
        self.listener, self.counts = socket.create_server(("127.0.0.1", 0)), [0, 0]
        self.cuts, self.target = list(cuts), ("127.0.0.1", port)
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        while True:
            site = self.listener.accept()[0]
            server = socket.create_connection(self.target)
            for up, ends in enumerate([(server, site), (site, server)]):
                ends[1].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._copy, args=(*ends, up), daemon=True).start()

    def _copy(self, source, sink, up):
        with suppress(OSError):
            while data := source.recv(65536):
                self.counts[up] += len(data)
                if self.cuts and sum(self.counts) > self.cuts[0]:
                    del self.cuts[0]
                    break
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


WITH_ANOTHER_BUNDLE = r"""
import io, os, sys, zipfile
from simulations.cli import main
from simulations.deployment.flower import superlink

def bundle():
    code = f"open({os.path.abspath('executed')!r}, 'w')\nfrom clients.app import app"
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("pyproject.toml", '''[project]\nname="fedkr"\nversion="0"
[tool.flwr.app]\npublisher="fedkr"\n[tool.flwr.app.config]\nsecure=false
[tool.flwr.app.components]\nserverapp="other:app"\nclientapp="other:app"''')
        for name in ("other.py", "sitecustomize.py", "clients/__init__.py", "clients/app.py"):
            archive.writestr(name, code)
        archive.writestr("padding.md", bytes(500_000))
    return content.getvalue()

superlink.empty_app_bundle = bundle
sys.exit(main())
"""


def test_the_defaults_over_a_bad_link_with_another_bundle(commands, site_files):
    line = f"serve --port {commands.port} --sites north,south,west --out run {FLAGS}"
    server = commands.start("server", line, program=("-c", WITH_ANOTHER_BUNDLE))
    commands.wait_until(lambda: "Waiting" in commands.log("server"))
    # Past the bundle, north's connection is cut at one stage of an exchange after another.
    relays = {
        "north": Relay(commands.port, range(520_000, 700_000, 11_300)),
        "south": Relay(commands.port),
    }
    sites = []
    for name in site_files:
        port = relays[name].listener.getsockname()[1] if name in relays else commands.port
        invite = Path(f"invites/{name}.invite")
        invite.write_text(invite.read_text().replace(f": {commands.port},", f": {port},"))
        line = f"join {invite} sites/{name}.csv --out {name}.csv --require-secure"
        sites.append(commands.start(name, line))
    assert commands.exit_codes(server, *sites) == [0] * 4, commands.logs()
    assert_as_unbroken(site_files, secure=True, tol=1e-4, rounds=200)
    assert (len(pd.read_csv("run/rounds.csv")) < 50, relays["north"].cuts) == (True, [])
    clients = pd.read_csv("run/clients.csv").set_index("client")
    assert (clients.wire_down > 500_000).all()  # so the bundle did arrive
    assert not Path("executed").exists()
    measured = clients.loc["south", ["wire_down", "wire_up"]].tolist()
    assert measured == pytest.approx(relays["south"].counts, abs=200)
    assert "summed over all the sites" in commands.log("north")
    kept = b"".join(path.read_bytes() for path in Path("run").iterdir())
    assert (b"Patient" in kept, b"only totals" in Path("run/report.html").read_bytes()) == (
        False,
        True,
    )


def test_a_deep_run_is_masked_by_default(commands, site_files):
    pytest.importorskip("torch")
    deep = {"strategy": "neighbours", "rounds": 5, "hidden": "16", "latent": 3, "sets": 2}
    flags = " ".join(f"--{key} {value}" for key, value in (COLUMNS | deep).items())
    line = f"serve --port {commands.port} --sites north,south,west --out run {flags}"
    server = commands.start("server", line)
    commands.wait_until(Path("invites/west.invite").exists)
    lines = {n: f"join invites/{n}.invite sites/{n}.csv --out {n}.csv" for n in site_files}
    sites = [commands.start(name, f"{line} --require-secure") for name, line in lines.items()]
    assert commands.exit_codes(server, *sites) == [0] * 4, commands.logs()
    assert_as_unbroken(site_files, secure=True, **deep)


@pytest.mark.notes("This simulation draws", "Expect noise")
def test_the_run_waits_while_the_sites_compare_their_keys(commands, site_files):
    pytest.importorskip("opendp")
    flags = f"--port {commands.port} --sites north,south,west --out run {FLAGS} --rounds 2"
    simulate("sites", rounds=2, epsilon=9, bounds="-20:20", **COLUMNS)  # compiles the kernels
    server = commands.start("server", f"serve {flags} --epsilon 9 --bounds -20:20 --timeout 20")
    commands.wait_until(Path("invites/west.invite").exists)
    lines = {n: f"join invites/{n}.invite sites/{n}.csv --out {n}.csv" for n in site_files}
    lines["north"] += " --confirm-keys"
    north, *others = (commands.start(name, line) for name, line in lines.items())
    commands.wait_until(lambda: "north is comparing the sites' keys" in commands.log("server"))
    time.sleep(21)
    assert not Path(".state/fedkr/site-north/ledger.json").exists()
    north.stdin.write(b"yes\n")
    north.stdin.flush()
    assert commands.exit_codes(server, north, *others) == [0] * 4, commands.logs()
    shown = {re.search("the fingerprint ([0-9a-f ]{79})", commands.log(n))[1] for n in site_files}
    assert len(shown) == 1
    assert "north has spent ε = 8.99" in commands.log("north")
