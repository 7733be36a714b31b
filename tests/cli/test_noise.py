"""On random tuples, the command reports no skill: what it hides is wholly hidden."""

import numpy as np
import pandas as pd
import pytest

SHOP = "--graph", "user", "--graph", "item"


def purchases(rows, users, items, seed):
    random = np.random.default_rng(seed)
    sizes = {"user": users, "item": items}
    return pd.DataFrame(
        {name: [f"{name}{x}" for x in random.integers(n, size=rows)] for name, n in sizes.items()}
    ).drop_duplicates(ignore_index=True)


@pytest.fixture
def reported(run, tmp_path, monkeypatch):
    """Saves some tables under their names, fits `tuples`, and gives TOP's figures."""
    monkeypatch.chdir(tmp_path)

    def fit(metric, *flags, **tables):
        for name, table in tables.items():
            table.to_csv(f"{name}.csv", index=False)
        result = run("fit", *flags, "--tuples", "tuples.csv", "--out", "model.top")
        assert result.code == 0, result.err
        lines = [line.split() for line in result.out.splitlines()]
        header = next(line for line in lines if metric in line)
        first = lines[lines.index(header) + 1 :]
        first = first[: first.index([]) if [] in first else None]
        return [float(line[header.index(metric) - len(header)]) for line in first if "TOP" in line]

    return fit


def near_a_half(figures, margin=0.06):
    return len(figures) > 0 and all(abs(figure - 0.5) < margin for figure in figures)


@pytest.mark.parametrize("users,items", [(200, 3000), (1500, 1500)])
def test_nodes_that_few_rows_name(reported, users, items):
    assert near_a_half(reported("auc", *SHOP, tuples=purchases(2500, users, items, 1)))


def test_nodes_that_few_events_name(reported):
    events = purchases(2500, 100, 3000, 2).assign(step=lambda rows: rows.index // 5)
    assert near_a_half(reported("auc", *SHOP, "--time", "step", tuples=events))


def test_a_catalogue_that_was_cut_to_the_items_that_occur(reported):
    tuples = purchases(1500, 100, 1500, 3)
    items = tuples[["item"]].drop_duplicates()
    items[["width", "height", "depth"]] = np.random.default_rng(0).normal(size=(len(items), 3))
    flags = "--graph", "user", "--graph", "item=items.csv", "--split-by", "tuples"
    assert near_a_half(reported("auc", *flags, tuples=tuples, items=items), 0.07)


def test_one_node_type_with_a_long_tail(reported):
    ends = purchases(2000, 2500, 2500, 4).replace("user|item", "n", regex=True)
    tuples = ends.set_axis(["n_1", "n_2"], axis=1)
    assert near_a_half(reported("auc", "--graph", "n", "--modes", "n,n", tuples=tuples), 0.08)


@pytest.mark.parametrize("share", [0.05, 0.25])
def test_some_measurements_that_are_listed_both_ways(reported, share):
    random = np.random.default_rng(5)
    pairs = np.stack(np.triu_indices(80, 1), 1)[random.random(3160) < 0.5]
    rows = pd.DataFrame(pairs, columns=["n_1", "n_2"]).assign(y=random.normal(size=len(pairs)))
    again = rows.sample(frac=share, random_state=0).set_axis(["n_2", "n_1", "y"], axis=1)
    flags = "--graph", "n", "--modes", "n,n", "--value", "y"
    assert near_a_half(reported("concordance", *flags, tuples=pd.concat([rows, again])))


CHAINS = {
    "a row each": [("user", "receipt"), ("receipt", "item")],
    "baskets": [("basket", "user"), ("item", "basket")],
    "three tables": [("user", "basket"), ("basket", "receipt"), ("receipt", "item")],
}


@pytest.mark.parametrize("timed", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("chain", CHAINS)
def test_related_tables_that_repeat_the_tuples_in_steps(reported, chain, timed):
    rows = purchases(1100, 60, 80, 6)
    rows["step"] = rows.index
    rows["receipt"] = "r" + rows["step"].astype(str)
    rows["basket"] = rows["user"] + "-" + (rows["step"] // 200).astype(str)
    tables = {"_".join(ends): rows[[*ends]].drop_duplicates() for ends in CHAINS[chain]}
    flags = [*SHOP, "--related", *(f"{name}.csv" for name in tables), *["--time", "step"] * timed]
    tuples = rows[["user", "item", *["step"] * timed]]
    assert near_a_half(reported("auc", *flags, tuples=tuples, **tables), 0.08)
