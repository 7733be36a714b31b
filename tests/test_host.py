"""The helpers of compiled loops."""

import pickle
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tgp_top._loop_parts import largest

PROGRAM = """
from tgp_top._host import compiled

@compiled
def double(x):
    return 2 * x

print(double(21))
"""


@given(st.lists(st.integers(-3, 30), max_size=60), st.integers(1, 12))
def test_the_heap_gives_the_largest_positive_values_in_order(numbers, count):
    values, heap = np.array([*numbers, 99], np.float32), np.empty(count, np.int64)
    found = heap[: largest(values, len(numbers), heap)]
    assert len(set(found)) == len(found)
    assert values[found].tolist() == sorted((x for x in numbers if x > 0), reverse=True)[:count]


@pytest.mark.slow
@pytest.mark.parametrize("is_stale", [False, True])
def test_a_bad_cache_of_the_compiler_is_passed_over_and_replaced(is_stale, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (program := tmp_path / "program.py").write_text(PROGRAM)
    assert subprocess.check_output([sys.executable, program], text=True) == "42\n"
    [index] = tmp_path.rglob("*.nbi")
    index.write_bytes(
        bad := pickle.dumps(numba.__version__) + b"cgone\nClass\n." if is_stale else b""
    )
    assert subprocess.check_output([sys.executable, program], text=True) == "42\n"
    assert index.read_bytes() != bad
