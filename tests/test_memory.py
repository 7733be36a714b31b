import pytest
import torch

from tgp_top import _memory
from tgp_top._calls import own_state

V2, V1 = "{}/memory.max", "memory/{}/memory.limit_in_bytes"


@pytest.mark.parametrize(("line", "file"), [("0::/pod/box/job", V2), ("4:memory:/pod/box/job", V1)])
@pytest.mark.parametrize("tightest", [".", "pod", "pod/box/job"])
def test_the_tightest_of_nested_cgroups_counts(line, file, tightest, tmp_path, monkeypatch):
    limits = {".": 9000, "pod": 8000, "pod/box": "max", "pod/box/job": 7000, "pod/other": 1}
    for group, limit in (limits | {tightest: 5000}).items():
        (path := tmp_path / file.format(group)).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/pod/other\n{line}\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert _memory.memory_limit(torch.device("cpu")) == 5000


def test_a_gpu_offers_what_is_free_and_what_torch_holds_unused(monkeypatch):
    answers = {"is_available": True, "mem_get_info": (100, 8000)}
    for name, answer in (answers | {"memory_reserved": 50, "memory_allocated": 30}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    assert _memory.memory_limit(torch.device("cuda")) == 120


def test_an_allocation_that_fails_is_a_memory_error_with_its_size():
    with pytest.raises(MemoryError, match=r"needs a further 4,194,304\.00 GiB"), own_state():
        torch.empty(2**50)
