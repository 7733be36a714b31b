"""The distributed example under torchrun, with two gloo processes on loopback."""

import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

SCRIPT = str(Path(__file__).parents[2] / "examples" / "distributed.py")
TORCHRUN = [
    *(sys.executable, "-m", "torch.distributed.run", "--nnodes=1", "--nproc-per-node=2"),
    *("--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"),
    "--rdzv-conf=is_host=1",
]


def figures(output):
    return [float(x) for x in re.search(r"MAP (\S+), AUC (\S+)", output).groups()]


@pytest.mark.slow
@pytest.mark.skipif(not torch.distributed.is_available(), reason="torch has no distributed package")
def test_two_resumed_processes_match_one_unbroken_process(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def alone(name, steps):
        monkeypatch.setattr(sys, "argv", [SCRIPT, f"--checkpoint={name}", f"--steps={steps}"])
        runpy.run_path(SCRIPT, run_name="__main__")
        return capsys.readouterr().out

    whole, resumed = tmp_path / "whole.pt", tmp_path / "resumed.pt"
    expected, early = alone(whole, 40), alone(resumed, 5)
    command = [*TORCHRUN, SCRIPT, f"--checkpoint={resumed}", "--steps=40"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)

    assert done.returncode == 0, done.stderr
    assert "from step 5, 2 process(es)" in done.stdout
    assert figures(done.stdout) == pytest.approx(figures(expected), abs=1e-4)
    assert figures(early) != pytest.approx(figures(expected), abs=1e-3)
    got, wanted = (torch.load(path, weights_only=True) for path in (resumed, whole))
    assert got["step"] == 40
    torch.testing.assert_close(got["layer"], wanted["layer"], rtol=1e-3, atol=1e-4)
