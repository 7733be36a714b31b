"""Records a release: ``python -m tests.release.record COMMIT``, with that commit checked out.

A record is made once, and stands for what users wrote and stored.
"""

import json
import sys
from pathlib import Path

import safetensors.torch
import torch
from torch_geometric.data import Data

from tests.oracles import all_tuples
from tests.release import default_model, evidence, surface
from tgp_top import TOP, SpectralGraphProduct, TOPLayer, baselines
from tgp_top.datasets import Synthetic
from tgp_top.nn import TOPDecoder

SIZES = (12, 9, 3)
MODELS = {
    "spectral": lambda: TOP(route="spectral"),
    "spectral-hinge": lambda: TOP(loss="hinge"),
    "spectral-ridge": lambda: TOP(route="spectral", loss="ridge"),
    "spectral-symmetric": lambda: TOP(route="spectral", symmetric=(0, 1)),
    "filter": lambda: TOP(route="filter"),
    "filter-ridge": lambda: TOP(route="filter", loss="ridge"),
    "filter-symmetric": lambda: TOP(route="filter", symmetric=(0, 1)),
    "truncated": lambda: TOP.paper(rank=4),
    "TF": lambda: baselines.TF(rank=3),
    "GRTF": lambda: baselines.GRTF(rank=3),
    "LTKM": lambda: baselines.LTKM(rank=4),
    "RankSVM": lambda: baselines.RankSVM(rank=4),
    "NearestNeighbor": baselines.NearestNeighbor,
    "Popularity": baselines.Popularity,
}
MODULES = {
    "dense": TOPLayer,
    "cp": lambda spectra: TOPLayer(spectra, core="cp", core_rank=2),
    "tt": lambda spectra: TOPLayer(spectra, core="tt", core_rank=2),
    "decoder": TOPDecoder,
}


def problem(inputs, name):
    """The arguments of a fit: a graph with a similarity, a graph, and a type with neither."""
    first, second = (Data(edge_index=inputs[t], num_nodes=SIZES[j]) for j, t in enumerate("ab"))
    graphs = {"a": [first, inputs["similarity"]], "b": second, "c": SIZES[2]}
    if name == "LTKM":  # Its kernel is zero without edges.
        graphs["c"] = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=SIZES[2])
    return {
        "graphs": graphs,
        "train_index": inputs["tuples"],
        "node_types": ["a", "a" if "symmetric" in name else "b", "c"],
        "ids": {t: [f"{t}{i}" for i in range(n)] for t, n in zip("abc", SIZES, strict=True)},
    }


def answers(model):
    cells = all_tuples(model.sizes)
    found = {"known": model.known, "scores": model.score(cells)}
    found |= {f"all{mode}": model.score_all(cells[:, ::29], mode) for mode in range(3)}
    found["recommended"] = model.recommend(cells[:, ::29], 1, 3)[0]
    if isinstance(model, TOP):
        found["explained"] = model.explain([1, 2, 0], 5).contributions
    return found


def module(name):
    return MODULES[name](SpectralGraphProduct(3)(Synthetic(SIZES, 70)[0]))


def module_scores(layer):
    z = [torch.arange(2.0 * n).view(n, 2).sin() for n in SIZES]
    arguments = [z] if isinstance(layer, TOPDecoder) else []
    with torch.no_grad():
        scores = layer(*arguments, all_tuples(SIZES))
        return {"scores": scores, "regularization": layer.regularization(*arguments)}


def _save(tensors, path):
    safetensors.torch.save_file({k: t.clone().contiguous() for k, t in tensors.items()}, path)


def record(folder):
    torch.manual_seed(0)
    folder.mkdir(exist_ok=True)
    data, settings = Synthetic(SIZES, 70)[0], {}
    inputs = {t: data[t, "similar", t].edge_index for t in "ab"}
    inputs |= {"similarity": torch.rand(SIZES[0], SIZES[0]), "tuples": data.tuples}
    _save(inputs, folder / "inputs.safetensors")
    for name, build in MODELS.items():
        model = build()
        model.fit(**problem(inputs, name)).save(folder / f"{name}.top")
        _save(answers(model), folder / f"{name}.expected")
        settings[name] = model.settings
    for name in MODULES:
        layer = module(name)
        for parameter in layer.parameters():
            torch.nn.init.normal_(parameter)
        torch.save(layer.state_dict(), folder / f"{name}.pt")
        _save(module_scores(layer), folder / f"{name}.expected")
    for name, value in (
        ("names", surface.names()),
        ("flags", surface.flags()),
        ("settings", settings),
        ("heads", default_model.record(folder / "heads", _save)),
        ("evidence", evidence.record(folder / "evidence", _save)),
    ):
        lines = (f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in value.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
