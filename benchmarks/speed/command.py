"""The README's `tgp-top fit` command, from the start of its process to the end."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.peers.nrlmf import nrlmf
from benchmarks.problems import PROBLEMS
from benchmarks.speed.measure import ROOT, seconds
from tgp_top.datasets import Enzyme

FIT = (
    "fit --graph drug=data/e/raw/e_simmat_dc.txt --graph protein=data/e/raw/e_simmat_dg.txt "
    "--tuples data/e/raw/e_admat_dgc.txt --out enzyme.top"
)
_REPEATS = 3


def _process(arguments: list[str], folder: str) -> float:
    command = [sys.executable, *arguments]
    return seconds(
        lambda: subprocess.run(command, cwd=folder, check=True, capture_output=True), _REPEATS
    )


def enzyme() -> Iterator[str]:
    with TemporaryDirectory() as folder:
        shutil.copytree(Enzyme(ROOT).raw_dir, Path(folder, "data/e/raw"))
        ours = _process(["-m", "tgp_top", *FIT.split()], folder)
        start = _process(["-c", "import torch_geometric"], folder)
        usage = _process(["-m", "tgp_top", "--help"], folder)
    case = PROBLEMS["enzyme"].case()
    grid = seconds(lambda: nrlmf(case), _REPEATS)
    yield f"tgp-top fit {ours:.1f} s; tgp-top --help {usage:.2f} s"
    yield f"importing PyG {start:.1f} s, tuning NRLMF {grid:.1f} s: {(start + grid) / ours:.2f}x"
