import contextlib
import csv
import io
from types import SimpleNamespace

import pytest

from tgp_top.cli import main

DRUGS = [f"drug{i}" for i in range(11)] + ["=2+2"]
PROTEINS = [f"Pé{i}" for i in range(9)]
PAIRS = [
    (drug, protein)
    for i, drug in enumerate(DRUGS)
    for j, protein in enumerate(PROTEINS)
    if i // 4 == j // 3 and (i + j) % 4
]


def call(*argv):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(arg) for arg in argv])
    rows = list(csv.reader(io.StringIO(out.getvalue())))
    return SimpleNamespace(code=code, out=out.getvalue(), err=err.getvalue(), rows=rows)


def write_files(folder, order=1):
    """Three groups of drugs, each acting on one group of proteins. Returns the flags of a fit."""
    edges = [(a, b) for i, a in enumerate(DRUGS) for b in DRUGS[i + 1 : i // 4 * 4 + 4]]
    proteins = list(enumerate(PROTEINS))[::order]
    matrix = [
        [a, *(1 if i == j else 0.8 if i // 3 == j // 3 else 0.1 for j, _ in proteins)]
        for i, a in proteins
    ]
    tables = {
        "drugs.csv": [("source", "target"), *edges[::order]],
        "proteins.csv": [["", *PROTEINS[::order]], *matrix],
        "pairs.csv": [("drug", "protein"), *PAIRS[::order]],
    }
    for name, rows in tables.items():
        with (folder / name).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows)
    return [
        *("--graph", f"drug={folder / 'drugs.csv'}"),
        *("--graph", f"protein={folder / 'proteins.csv'}"),
        *("--tuples", folder / "pairs.csv"),
    ]


@pytest.fixture(scope="session")
def run():
    """Run `tgp-top` in this process."""
    return call


@pytest.fixture(scope="session")
def files():
    return write_files


@pytest.fixture(scope="session")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    flags, model = write_files(folder), folder / "model.top"
    result = call("fit", *flags, "--out", model)
    assert result.code == 0, result.err
    return SimpleNamespace(
        folder=folder, flags=flags, model=model, result=result, pairs=PAIRS, proteins=PROTEINS
    )
