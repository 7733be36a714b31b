"""Batch prediction on a local cluster of two processes."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[1] / "examples" / "cluster" / "batch_prediction.py"


@pytest.mark.slow
def test_workers_answer_as_one_process_does(tmp_path):
    done = subprocess.run(
        [sys.executable, EXAMPLE], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith("300 queries") and float(done.stdout.split()[-1]) > 0.99
