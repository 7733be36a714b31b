import os
import re
import subprocess
import sys

import pytest

from tgp_top.cli import demo


def test_the_demo_beats_popularity_and_guessing(run):
    result = run("demo")
    rows = [line.replace("random ", "").split() for line in result.out.splitlines()[2:5]]
    auc = {row[0]: float(row[2]) for row in rows}
    assert result.code == 0
    assert auc["TOP"] > 0.85 > auc["popularity"] > auc["guessing"] == 0.5
    assert result.rows[-6] == ["a", "b", "c", "held out", "score"]


def test_help_and_errors_in_files_do_not_wait_for_torch(tmp_path):
    code = """
import sys
from tgp_top.cli import main
for command in ([], ["demo"], ["fit"], ["update"], ["predict"], ["evaluate"], ["explain"]):
    assert main([*command, "--help"]) == 0
assert not {"torch", "pandas", "numpy"} & set(sys.modules)
assert main(["fit", "--graph", "a=x", "--graph", "b=y", "--tuples", "z", "--out", sys.argv[1]]) == 1
assert "torch" not in sys.modules
"""
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "m"], text=True)
    assert output.count("usage: tgp-top") == 7


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, ""),
        (MemoryError(), 1, "tgp-top: error: there is not enough memory\n"),
        (OSError(28, "No space left", "m.top"), 1, "tgp-top: error: m.top: no space left\n"),
    ],
)
def test_an_interruption_ends_without_a_traceback(run, monkeypatch, error, code, message):
    def interrupt(args):
        raise error

    monkeypatch.setattr(demo, "run", interrupt)
    result = run("demo")
    assert (result.code, result.err) == (code, message)


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly(fitted):
    out, into = os.pipe()
    os.close(out)
    command = [sys.executable, "-m", "tgp_top", "predict", fitted.model]
    done = subprocess.run(command, stdout=into, stderr=subprocess.PIPE)
    os.close(into)
    assert (done.returncode, done.stderr) == (141, b"")


def test_no_two_flags_of_a_fit_differ_only_in_their_hyphens(run):
    flags = set(re.findall(r"--[a-z-]+", run("fit", "--help").out))
    assert len({flag.replace("-", "") for flag in flags}) == len(flags) > 10
