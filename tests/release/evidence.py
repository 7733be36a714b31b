"""The part of a record that has new nodes, typed paths and times."""

import warnings

import numpy as np
import pandas as pd
import torch
from safetensors.torch import load_file

from tgp_top import TOP
from tgp_top.nn import TOPPredictor

USERS, ITEMS, GROUPS, RELATIONS, ROWS = 36, 24, 6, 3, 420
FITTED = 380  # The later rows are for updates.
LINEAR = {"head": "linear", "bank": {"prior": 1}}
SHOP = {"user": None, "item": None}
TRIPLES = {"graphs": {"user": None, "how": None}, "node_types": ["user", "how", "user"]}


def make_inputs():
    """A log in which users mostly keep to their own group. Many of its pairs come again."""
    generator = torch.Generator().manual_seed(0)

    def draw(high):
        return torch.randint(high, (ROWS,), generator=generator)

    def in_group_of(nodes, size):
        own = nodes % GROUPS + GROUPS * draw(size // GROUPS)
        return own.where(draw(10) < 7, draw(size))

    user = draw(USERS)
    item = in_group_of(user, ITEMS)
    return {
        "user": user,
        "item": item,
        "friend": in_group_of(user, USERS),
        "how": draw(RELATIONS),
        "day": draw(200).sort().values,
        "stars": 1 + draw(3) + 2 * (user % GROUPS == item % GROUPS),
        "amount": 1 + draw(4),
        "price": torch.rand(ITEMS + 1, generator=generator),
    }


def _ids(prefix, numbers):
    return [f"{prefix}{number}" for number in numbers.tolist()]


def _log(inputs):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(inputs["day"].numpy(), "D")
    log = pd.DataFrame({name: inputs[name].numpy() for name in ("day", "stars", "amount")})
    log["user"] = _ids("u", inputs["user"])
    log["friend"] = _ids("u", inputs["friend"])
    log["item"] = _ids("i", inputs["item"])
    log["how"] = _ids("r", inputs["how"])
    log["date"] = dates.strftime("%d/%m/%Y")
    log["liked"] = (log["stars"] > 3).astype(int)
    log.loc[ROWS - 3 :, "user"] = "u99"
    return log


def _catalogue(inputs):
    """Its last item is for ``add_nodes``."""
    numbers = np.arange(ITEMS + 1)
    genres = _ids("genre", numbers % GROUPS)
    return pd.DataFrame({"id": _ids("i", numbers), "genre": genres, "price": inputs["price"]})


def _members(name, size):
    numbers = np.arange(size)
    return pd.DataFrame({name: _ids(name[0], numbers), "group": _ids("g", numbers % GROUPS)})


def _problem(inputs, name):
    """The settings, the arguments beside the tuples, and the table of those."""
    log = _log(inputs)
    pairs = log.drop_duplicates(["user", "item"])
    described = {"graphs": {"user": None, "item": _catalogue(inputs)[:-1]}}
    related = {"related": [_members("user", USERS), _members("item", ITEMS)]}
    friends = {"graphs": {"user": None}, "node_types": ["user", "user"]}
    problems = {
        "nodes": (LINEAR, described, pairs, "user item"),
        "nodes-labels": (LINEAR, described | {"labels": "liked"}, pairs, "user item liked"),
        "repeats": (
            LINEAR,
            described | {"values": "stars", "weights": "amount"},
            log,
            "user item stars amount",
        ),
        "related": (LINEAR, {"graphs": SHOP} | related, pairs, "user item"),
        "triples": ({"head": "network"}, TRIPLES, log, "user how friend"),
        "events": ({"head": "network"}, described | {"times": "date"}, log, "user item date"),
        "events-labels": (
            LINEAR,
            {"graphs": SHOP, "times": "day", "labels": "liked"},
            log,
            "user item day liked",
        ),
        "events-values": (
            LINEAR,
            described | {"times": "day", "values": "stars", "weights": "amount"},
            log,
            "user item day stars amount",
        ),
        "events-related": (
            LINEAR,
            {"graphs": SHOP, "times": "day"} | related,
            log,
            "user item day",
        ),
        "events-symmetric": (
            LINEAR | {"symmetric": (0, 1)},
            friends | {"times": "day"},
            log.drop_duplicates(["day"]),
            "user friend day",
        ),
        "events-triples": (LINEAR, TRIPLES | {"times": "day"}, log, "user how friend day"),
    }
    settings, arguments, rows, columns = problems[name]
    return settings, arguments, rows[columns.split()]


NAMES = (
    "nodes",
    "nodes-labels",
    "repeats",
    "related",
    "triples",
    "events",
    "events-labels",
    "events-values",
    "events-related",
    "events-symmetric",
    "events-triples",
)


def fit(inputs, name):
    settings, arguments, rows = _problem(inputs, name)
    return TOP(**settings).fit(train_index=rows.loc[: FITTED - 1], **arguments)


def predictor(inputs, name):
    settings, arguments, rows = _problem(inputs, name)
    arguments = dict(arguments)
    graphs = arguments.pop("graphs")
    return TOPPredictor(graphs, tuples=rows.loc[: FITTED - 1], **settings, **arguments)


def grown(model, inputs, name):
    """The model with later rows, without its first rows, and with any new item."""
    _, arguments, rows = _problem(inputs, name)
    later = rows.loc[FITTED:]
    if "times" not in arguments:
        later = rows.drop_duplicates([*rows.columns[: len(model.sizes)]]).loc[FITTED:]
    with warnings.catch_warnings(action="ignore"):
        found = {"updated": model.update(later), "smaller": model.update(remove=rows[:5])}
        if arguments["graphs"].get("item") is not None:
            found["larger"] = model.add_nodes(_catalogue(inputs)[-1:], "item")
    return found


def _cells(sizes):
    generator = torch.Generator().manual_seed(1)
    cells = torch.stack([torch.randint(n, (120,), generator=generator) for n in sizes])
    cells[0, :10] = sizes[0] - 1
    cells[-1, 5:15] = sizes[-1] - 1
    return cells


def _times(name, count):
    """From before the first event to after the last, so that every snapshot is read."""
    if not name.startswith("events"):
        return None
    days = np.linspace(-5, 260, count).astype(int)
    return np.datetime64("2024-01-01") + days if name == "events" else days


def answers(model, name):
    cells = _cells(model.sizes)
    last = len(model.sizes) - 1
    found = {"known": model.known, "scores": model.score(cells)}
    found["then"] = model.score(cells, times=_times(name, cells.size(1)))
    found["all"] = model.score_all(cells[:, 8:12], last, times=_times(name, 4))
    found["recommended"] = model.recommend(cells[:, 8:12], last, 3)[0]
    if "labels" in name:
        found["probability"] = model.probability(cells)
    if name != "events-triples":
        found["explained"] = model.explain(cells[:, 30], 5).contributions
    return found


@torch.no_grad()
def outputs(module, name):
    cells = _cells(module.sizes)
    times = _times(name, cells.size(1))
    found = {}
    for state, training in (("eval", False), ("train", True)):
        module.train(training)
        found[f"{state} logits"] = module(cells, times)
        found[f"{state} features"] = module.features(cells, times)[::4]
    return found


def restored(path):
    """A new predictor on the same data, with a stored state dict."""
    module = predictor(load_file(path.with_name("inputs.safetensors")), path.stem)
    module.load_state_dict(torch.load(path, weights_only=True))
    return module


def record(folder, save):
    """Returns each model's settings."""
    folder.mkdir(exist_ok=True)
    inputs = make_inputs()
    save(inputs, folder / "inputs.safetensors")
    settings = {}
    for name in NAMES:
        fit(inputs, name).save(folder / f"{name}.top")
        model = TOP.load(folder / f"{name}.top")
        settings[name] = model.settings
        others = grown(model, inputs, name)
        for step, each in {"fitted": model, **others}.items():
            save(answers(each, name), folder / f"{name}.{step}")
        if name in ("nodes", "events", "events-labels"):
            step = "larger" if name == "nodes" else "updated"
            others[step].save(folder / f"{name}.{step}.top")
        module = predictor(inputs, name)
        for parameter in module.parameters():
            torch.nn.init.normal_(parameter, std=0.1)
        torch.save(module.state_dict(), folder / f"{name}.pt")
        save(outputs(module, name), folder / f"{name}.outputs")
    return settings
