import errno
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import some_tuples
from tgp_top import TOP
from tgp_top.model.storage.model_file import read_model, write_model


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model"
    TOP().fit([nx.path_graph(4), 3], some_tuples((4, 3), 3)).save(path)
    return path.read_bytes(), path.with_name("changed")


@given(
    ids=st.lists(st.text(st.characters()), min_size=3, max_size=3, unique=True),
    name=st.sampled_from(["$tensor", "tree", "é", "0" * 64]),
    route=st.sampled_from(["spectral", "filter"]),
)
def test_any_ids_and_names_come_back(saved, ids, name, route):
    model = TOP(route=route).fit({name: nx.path_graph(3)}, [[0]], ids={name: ids})
    model.save(saved[1])
    loaded = TOP.load(saved[1])
    assert (loaded.ids, loaded.settings, loaded.result) == (
        {name: ids},
        model.settings,
        model.result,
    )
    assert loaded.score([[0, 1, 2]]).equal(model.score([[0, 1, 2]]))


@given(st.data())
def test_any_changed_byte_is_refused(saved, data):
    content, path = bytearray(saved[0]), saved[1]
    for limit in (len(content), 400):
        changed = content.copy()
        changed[data.draw(st.integers(0, limit - 1))] ^= data.draw(st.integers(1, 255))
        path.write_bytes(changed)
        with pytest.raises(ValueError, match=r"damaged|not a tgp-top|truncated|newer"):
            TOP.load(path)


@given(st.data())
def test_any_truncation_is_named(saved, data):
    content, path = saved
    path.write_bytes(content[: data.draw(st.integers(1, len(content) - 1))])
    with pytest.raises(ValueError, match="truncated"):
        TOP.load(path)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_and_newer_files_are_named_and_never_run(saved, tmp_path):
    content, path = saved
    cases = [
        (b"", "empty"),
        (b"drug,protein\n" * 9, "not a tgp-top model"),
        (pickle.dumps(Payload(tmp_path / "ran")), "not a tgp-top model"),
        (safetensors.torch.save({"x": torch.ones(2)}), "of another kind"),
        (content.replace(b'"version":"4"', b'"version":"9"'), "version 9, which is newer"),
        (content + b" ", "altered"),
    ]
    for changed, message in cases:
        path.write_bytes(changed)
        with pytest.raises(ValueError, match=message):
            TOP.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_full_disk_leaves_the_old_file_whole(model, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space") as caught:
        model.save(tmp_path / "model")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path / "model"))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


CHILD = """
import os, signal, sys, torch
from tgp_top import TOP
index = torch.load("index.pt")
models = [TOP.load(name) for name in sys.argv[1:]]
torch.save([model.score(index) for model in models], "scores.pt")
os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGKILL)
models[1].save(sys.argv[1])
"""


def test_a_new_process_scores_alike_and_a_kill_while_saving_loses_nothing(tmp_path):
    # Rank 3 cuts a cycle's spectrum where its basis is not unique, so the basis must be stored.
    graphs, known = [nx.cycle_graph(200), nx.cycle_graph(200)], some_tuples((200, 200), 50)
    models = {"paper": TOP.paper(rank=3), "spectral": TOP(), "filter": TOP(route="filter")}
    for name, model in models.items():
        model.fit(graphs, known).save(tmp_path / name)
    index, before = some_tuples((200, 200), 99, 1), (tmp_path / "paper").read_bytes()
    torch.save(index, tmp_path / "index.pt")
    child = subprocess.run([sys.executable, "-c", CHILD, *models], cwd=tmp_path, check=False)
    assert child.returncode == -signal.SIGKILL
    assert (tmp_path / "paper").read_bytes() == before
    for model, scores in zip(models.values(), torch.load(tmp_path / "scores.pt"), strict=True):
        assert scores.equal(model.score(index))


@pytest.mark.slow
def test_the_same_fit_saves_to_the_same_bytes(fit, model, tmp_path):
    contents, again = set(), fit()
    for _ in range(4):
        for each in (model, again):
            each.save(tmp_path / "model")
            contents.add((tmp_path / "model").read_bytes())
        again = TOP.load(tmp_path / "model")
    assert len(contents) == 1


@pytest.mark.parametrize("state", [{}, {"scorer": 3, "added": [], "result": None}, None])
def test_a_part_that_breaks_the_schema_is_refused(saved, state):
    content, path = saved
    path.write_bytes(content)
    write_model(read_model(path, None) | {"state": state}, path)
    with pytest.raises(ValueError, match="a part is missing or wrong"):
        TOP.load(path)


@pytest.mark.parametrize("top", [2**15 - 1, 2**15, -1])
def test_small_indices_take_less_room_and_come_back_whole(top, tmp_path):
    index = torch.arange(10_000).index_fill_(0, torch.tensor([7]), top)
    write_model({"index": index}, path := tmp_path / "model")
    assert (path.stat().st_size < 30_000) == (top == 2**15 - 1)
    for mmap in (False, True):
        torch.testing.assert_close(read_model(path, None, mmap=mmap)["index"], index)
