"""Stored files of format 2 keep their answers. Running this module records them."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from tests import studies
from tests.oracles import all_tuples
from tgp_top import TOP

FOLDER = Path(__file__).with_name("format_2")
STUDY = studies.study(1, "coded")
FITS = {
    "network": ({"head": "network", "route": "filter"}, {"labels": "none", "weights": "kd"}),
    "labels": ({"head": "linear"}, {"values": "kd", "threshold": "<100"}),
    "values": ({"head": "linear"}, {"values": "kd"}),
}


def answers(model):
    cells = all_tuples(model.sizes)
    found = {"scores": model.score(cells), "explained": model.explain([2, 3], 3).contributions}
    predicted = model.predict({"compound": "D001", "target": "hsa:7"})
    return found | {"predicted": torch.tensor(predicted.iloc[0, 2:].tolist(), dtype=torch.float32)}


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_a_stored_file_opens_whole_and_can_be_updated(name, mmap):
    model = TOP.load(FOLDER / f"{name}.top", mmap=mmap)
    expected = load_file(FOLDER / f"{name}.expected")
    torch.testing.assert_close(answers(model), expected, rtol=1e-4, atol=1e-3)
    assert model.ids["drug"][-2:] == ["twin", "cold"]
    more = STUDY.listed[:1].drop(columns="label").assign(drug="cold")
    assert model.update(more).known.size(1) == model.known.size(1) + 1


if __name__ == "__main__":
    FOLDER.mkdir()
    graphs = {"drug": STUDY.features, "protein": STUDY.matrix}
    listed = studies.headed(STUDY.listed.drop(columns="label"), "compound", "target", "kd")
    for name, (options, keywords) in FITS.items():
        model = TOP(**options, bank={"prior": 10}).fit(graphs, listed, **keywords)
        model = model.add_nodes(STUDY.features[:1].set_axis(["twin"]), "drug")
        model = model.add_nodes(mode="drug", ids=["cold"])
        model.save(FOLDER / f"{name}.top")
        save_file(answers(model), FOLDER / f"{name}.expected")
