"""The part of a record that has heads: stored models, what they grow into, and predictors."""

import warnings

import torch
from torch_geometric.data import Data

from tgp_top import TOP
from tgp_top.nn import TOPPredictor

SIZES = {"a": 40, "b": 24, "c": 3, "large": 1500}


def make_inputs():
    """Tuples that follow hidden positions, as the graphs and the similarity do."""
    generator = torch.Generator().manual_seed(0)
    place = {t: torch.rand(n, 2, generator=generator) for t, n in SIZES.items()}

    def near(first, second, share):
        distance = torch.cdist(place[first], place[second])
        distance *= 0.5 + torch.rand(distance.shape, generator=generator)
        return (distance < distance.flatten().quantile(share)).nonzero().t()

    def edges(name, share):
        index = near(name, name, share)
        return index[:, index[0] < index[1]]

    pairs, listed = near("a", "b", 0.45), near("a", "b", 0.7)
    return {
        "a": edges("a", 0.15),
        "b": edges("b", 0.2),
        "links": edges("a", 0.3),
        "large": edges("large", 0.003),
        "x": place["a"] - 0.5,
        "similarity": (-3 * torch.cdist(place["a"], place["a"])).exp(),
        "pairs": pairs,
        "triples": torch.cat([pairs % SIZES["b"], pairs.sum(0, keepdim=True) % SIZES["c"]]),
        "listed": listed,
        "values": (place["a"][listed[0]] - place["b"][listed[1]]).norm(dim=1),
    }


def _graphs(inputs):
    first, second = (Data(edge_index=inputs[t], num_nodes=SIZES[t]) for t in "ab")
    return {"a": [first, inputs["similarity"]], "b": second}


def _problem(inputs, name):
    """Graphs, tuples, the node types and the further keywords of a fit."""
    graphs, values = _graphs(inputs), inputs["values"]
    if name == "links":
        return {"a": graphs["a"]}, inputs["links"], ["a", "a"], {}
    if name == "triples":
        return {"b": graphs["b"], "c": SIZES["c"]}, inputs["triples"], ["b", "b", "c"], {}
    columns = {"labels": {"labels": values < values.median()}, "values": {"values": values}}
    return graphs, inputs["listed" if name in columns else "pairs"], "ab", columns.get(name, {})


MODELS = {
    "spectral": {"head": "linear", "bank": {"prior": 1}},
    "filter": {"route": "filter", "head": "network"},
    "links": {"route": "filter", "head": "linear", "bank": {"prior": 1}, "symmetric": (0, 1)},
    "triples": {"head": "linear", "bank": {"prior": 1}},
    "labels": {},
    "values": {},
}


def fit(inputs, name, settings=None):
    graphs, tuples, types, columns = _problem(inputs, name)
    ids = {t: [f"{t}{i}" for i in range(SIZES[t])] for t in graphs}
    model = TOP(**MODELS[name] | (settings or {}))
    columns = {role: column[5:] for role, column in columns.items()}
    return model.fit(graphs, tuples[:, 5:], node_types=list(types), ids=ids, **columns)


def _cells(sizes):
    generator = torch.Generator().manual_seed(1)
    cells = torch.stack([torch.randint(n, (200,), generator=generator) for n in sizes])
    cells[0, :20] = sizes[0] - 1
    return cells


def grown(model, inputs, name):
    """The model with five more tuples, and with one more node."""
    _, tuples, types, columns = _problem(inputs, name)
    similarity = torch.arange(float(model.sizes[0]))[None].sin().abs()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return {
            "updated": model.update(tuples[:, :5], **{k: x[:5] for k, x in columns.items()}),
            "larger": model.add_nodes(similarity, types[0], ids=["new"]),
        }


def answers(model):
    cells, first = _cells(model.sizes), model.node_types[0]
    found = {"known": model.known, "scores": model.score(cells)}
    found["all"] = model.score_all(cells[:, 18:22], 1)
    found["recommended"] = model.recommend(cells[:, 18:22], 1, 3)[0]
    found["explained"] = model.explain(cells[:, 30], 5).contributions
    asked = None if len(model.sizes) > 2 or model.symmetric else {first: [f"{first}3"]}
    table = model.predict(asked, top=3).select_dtypes("number")
    return found | {"predicted": torch.tensor(table.to_numpy()).float()}


def _undirected(edges, **attributes):
    return Data(edge_index=torch.cat([edges, edges.flip(0)], 1), **attributes)


PREDICTORS = {
    "features": lambda x: TOPPredictor(_undirected(x["links"], x=x["x"])),
    "large": lambda x: TOPPredictor(_undirected(x["large"], num_nodes=SIZES["large"])),
    "pairs": lambda x: TOPPredictor(_graphs(x), tuples=x["pairs"], head="network", mode=1),
    "few": lambda x: TOPPredictor(_graphs(x), tuples=x["pairs"][:, ::4]),
    "none": lambda x: TOPPredictor(_graphs(x), tuples=x["pairs"], head="none"),
    "values": lambda x: TOPPredictor(_graphs(x), tuples=x["listed"], values=x["values"]),
}


@torch.no_grad()
def logits(predictor):
    cells = _cells(predictor.sizes)
    return {"logits": predictor.eval()(cells), "all": predictor.score_all(cells[:, 19:21], 1)}


def record(folder, save):
    """Returns each model's settings."""
    folder.mkdir(exist_ok=True)
    save(inputs := make_inputs(), folder / "inputs.safetensors")
    settings = {}
    for name in MODELS:
        (model := fit(inputs, name)).save(folder / f"{name}.top")
        settings[name], others = model.settings, grown(model, inputs, name)
        for step, each in {"fitted": model, **others}.items():
            save(answers(each), folder / f"{name}.{step}")
    others["larger"].save(folder / "with-a-new-node.top")
    for name, build in PREDICTORS.items():
        predictor = build(inputs)
        for parameter in predictor.parameters():
            torch.nn.init.normal_(parameter, std=0.1)
        torch.save(predictor.state_dict(), folder / f"{name}.pt")
        save(logits(predictor), folder / f"{name}.logits")
    return settings
