import pytest

from simulations.cli import main

torch = pytest.importorskip("torch")
SMALL = "check-gpu --device torch --rows 200 --features 8"


@pytest.mark.slow
def test_a_sound_device_passes(cli):
    printed = cli(SMALL).out
    assert printed.count("identical") == 7
    assert "KhatriRaoNeighbours" in printed
    assert "agrees with the CPU" in printed


def test_a_faulty_device_fails(monkeypatch, capsys):
    from fedkr.core.search.gpu import TorchRows
    from simulations import device_check

    monkeypatch.setattr(TorchRows, "to_host", lambda self, cells: cells.numpy() // 2 * 2)
    monkeypatch.setattr(device_check, "DEEP_METHODS", {})
    assert main(SMALL.split()) == 1
    assert "disagrees with the CPU in one set of 100" in capsys.readouterr().err


def test_without_a_gpu_it_says_so(cli, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert "finds no GPU" in cli("check-gpu", 1).err
