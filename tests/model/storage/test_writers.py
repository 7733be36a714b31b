"""Several writers of one file lose nothing, and leave nothing behind."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from tests.logs import TYPES, loans
from tgp_top import TOP
from tgp_top._files import atomic_write, locked
from tgp_top.cli import main

COUNTER = """
from pathlib import Path
from tgp_top._files import atomic_write, locked
for _ in range(150):
    with locked(path):
        count = int(Path(path).read_text())
        with atomic_write(path) as file:
            file.write(b"%d" % (count + 1))
"""


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, processes])
def test_writers_take_turns(pool, tmp_path):
    (path := tmp_path / "count").write_text("0")
    with pool(4) as workers:
        [*workers.map(exec, [COUNTER] * 4, [{"path": str(path)} for _ in range(4)])]
    assert path.read_text() == "600" and [*tmp_path.iterdir()] == [path]


def test_updates_of_one_file_at_once_keep_every_row(tmp_path):
    log, readers, path = loans(), ["ada", "ben", "cem"], tmp_path / "model.top"
    TOP(head="linear").fit(TYPES, log[:560], times="date").save(path)
    for reader in readers:
        log[560:].assign(reader=reader).to_csv(tmp_path / reader, index=False)
    commands = [["update", str(path), "--tuples", str(tmp_path / reader)] for reader in readers]
    with ThreadPoolExecutor(3) as workers:
        assert [*workers.map(main, commands)] == [0, 0, 0]
    assert {*readers} <= {*TOP.load(path).ids["reader"]}


def test_a_save_removes_what_a_killed_one_left_and_no_other_file(tmp_path):
    left = [".m[1].top.0a1b2c3d.part", ".m[1].top.lock"]
    others = [".m1.top.0a1b2c3d.part", ".m[1].top.notes.part", "m[1].top"]
    for name in left + others:
        (tmp_path / name).touch()
    with locked(tmp_path / "m[1].top"), atomic_write(tmp_path / "m[1].top") as file:
        file.write(b"whole")
    assert sorted(path.name for path in tmp_path.iterdir()) == others
