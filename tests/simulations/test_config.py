import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

from fedkr.data.loading.sources import load_pooled_table
from fedkr.data.writers import BENCHMARK_WRITERS
from fedkr.settings import DataSettings
from simulations.cli import main
from simulations.cli.command_table import COMMANDS
from simulations.cli.config_file import parse_arguments

KMEDIANS = f"{Path(__file__).parents[2] / 'examples' / 'kmedians.py'}:KMedians"
pytestmark = pytest.mark.usefixtures("shared_searches")


def options(text, *flags, command="simulate", encoding="utf-8"):
    Path("s.toml").write_bytes(text.encode(encoding))
    found = parse_arguments([command, *flags, "--config", "s.toml"])[1]
    del found["command"]
    return found


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_gives_what_its_flags_would(encoding, end):
    lines = "sets = [3, 2]", 'exclude = ["âge", "b,c"]', "na = -9", "min_cluster_size = 3"
    found = options(end.join([*lines, "secure = true", "tol = 0"]), encoding=encoding)
    assert found == {
        **{"sets": "3x2", "exclude": 'âge,"b,c"', "na": "-9", "min_cluster_size": 3},
        **{"secure": True, "tol": 0.0},
    }


def test_flags_replace_the_files_values():
    text = 'exclude = "a"\nsecure = true\nrounds = 3\nseed = 1'
    found = options(text, "--exclude", "b", "--exclude", "c", "--no-secure", "--rounds=4")
    assert found == {"exclude": "b,c", "secure": False, "rounds": 4, "seed": 1}
    assert options('codecs = "compact"', "--codec", "float16", command="compare") == {
        "codecs": "float16"
    }


def test_a_file_can_name_a_plug_in_and_its_options():
    assert options(f"strategy = '{KMEDIANS}'\nstep = 0.5") == {"strategy": KMEDIANS, "step": 0.5}


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("simulate", "stabilty = 20", "Did you mean stability?"),
        ("join a b", "max-epsilom = 1", "Did you mean max-epsilon?"),
        ("simulate", "host = 'a'", "no option of simulate"),
        ("simulate", "config = 'other.toml'", "no option of simulate"),
        ("simulate", "sets = 3x2", "Put text in quotes"),
        ("simulate", "[run]\nsets = 3", "under no [heading]"),
        ("simulate", "n-init = 3\nn_init = 4", "twice"),
        ("simulate", "format-version = 2", "Upgrade fedkr"),
        ("simulate", "", "has no options"),
        ("simulate", "rounds = 0", "--rounds is 0"),
        pytest.param("simulate", "#" * 2**20 + "\n", "1 MiB", id="large"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(cli, command, text, message):
    Path("s.toml").write_text(text)
    assert message in cli(f"{command} --config s.toml", 1).err


def test_a_run_folders_own_file_repeats_the_run(cli):
    cli("simulate --sets 3x2 --rounds 2 --seed 4 --clients 3 --out first")
    kept = tomllib.loads(Path("first/study.toml").read_text())
    assert kept == {"format-version": 1, "sets": "3x2", "rounds": 2, "seed": 4, "clients": 3}
    cli("simulate --config first/study.toml --out second")
    assert cli("export first").out == cli("export second").out


@pytest.mark.slow
def test_a_comparisons_own_file_repeats_it(cli):
    flags = "--methods exact --budgets 4 --only-budgets --seeds 1 --rounds 2 --codec compact"
    first = cli(f"compare {flags} --out first").out
    assert cli("compare --config first/study.toml --out second").out == first.replace(
        "first/", "second/"
    )


def test_a_users_file_in_the_run_folder_is_kept(cli):
    Path("run").mkdir()
    Path("run/study.toml").write_text(mine := "# mine\nsets = 2\nrounds = 1\n")
    for _ in range(2):
        cli("simulate --config run/study.toml --out run --overwrite")
    assert Path("run/study.toml").read_text() == mine


def test_a_settled_run_says_so_without_a_note(cli):
    np.save(
        "x.npy", np.random.default_rng(0).normal(size=(200, 2)) + np.arange(200)[:, None] % 2 * 50
    )
    printed = cli("simulate --data x.npy --sets 2")
    assert re.search("settled  at round [12],", printed.out) and "note" not in printed.err
    assert "settled" not in cli("simulate --data x.npy --sets 2 --tol 1e-4").out


@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_sixty_lines(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    with pytest.raises(SystemExit):
        main([name, "--help"])
    assert len((shown := capsys.readouterr().out).splitlines()) <= 60
    assert all(f"--{own.replace('_', '-')}" in shown for own in COMMANDS[name].common_options)


@pytest.mark.notes("a running id")
def test_the_benchmarks_writers_are_picked_by_their_ids(cli):
    writers = np.array(["other", *BENCHMARK_WRITERS, "another"]).repeat(2)
    np.savez("all.npz", x=np.arange(204.0)[:, None], writer=writers)
    table = load_pooled_table(DataSettings(data="all.npz", benchmark_writers=True))
    assert table.x.ravel().tolist() == list(range(2, 202))
    np.savez("some.npz", x=np.zeros((200, 1)), writer=writers[:200])
    assert "lacks 1 of the writers" in cli("fit some.npz --benchmark-writers", 1).err


def test_the_benchmarks_writers_are_those_of_femnist100(outside_data):
    assert set(np.load(outside_data / "femnist100.npz")["writer"]) == set(BENCHMARK_WRITERS)
