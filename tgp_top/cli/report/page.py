"""Fills the report's template. jinja2 escapes all text that enters it."""

from collections.abc import Sequence
from typing import Any

import jinja2
import torch

from tgp_top._files import atomic_write
from tgp_top.cli.inputs import Understood
from tgp_top.cli.measured import KNOWN_NODES, NEW_NODES, Measured
from tgp_top.cli.output import metric_text
from tgp_top.cli.report.layout import axes, drawing_of
from tgp_top.cli.report.numbers import best_predictions, plots, term_shares
from tgp_top.cli.verdict import definitions, verdicts
from tgp_top.io.messages import Caution, count
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP, Explanation
from tgp_top.terms import name_of


def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader(__package__)
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    pages.filters.update(metric=metric_text, counted=count)
    pages.tests.update(caution=lambda note: isinstance(note, Caution))
    pages.globals.update(
        axes=axes, definitions=definitions, known_nodes=KNOWN_NODES, new_nodes=NEW_NODES
    )
    return pages.get_template("page.html")


def _prediction(model: TOP, nodes: list[int], why: Explanation) -> dict[str, Any]:
    names = [name_of(model.ids or {}, *each) for each in zip(model.node_types, nodes, strict=True)]
    return {
        "names": names,
        "measures": {
            name: float(x) for name, x in model._measures(torch.tensor(why.score)).items()
        },
        "reasons": why.reasons,
        "drawing": drawing_of(names, why._evidence),
    }


def write_report(
    path: str, understood: Sequence[Understood], model: TOP, measured: Measured | None
) -> None:
    best, is_whole = best_predictions(model)
    parts: dict[str, Any] = {"predictions": [_prediction(model, *each) for each in best]}
    if measured is None:
        parts["shares"] = term_shares(model, model.known)
    else:
        parts["shares"] = term_shares(measured.model, measured.held.test, measured.held.times)
        parts["verdicts"] = verdicts(measured.rows, measured.new_rows, Vocabulary.of(model).modes)
        parts["warnings"] = [x for x in measured.remarks if x.startswith("warning")]
        parts["plots"] = plots(measured)
    page = _template().render(
        model=model, measured=measured, files=understood, is_whole=is_whole, **parts
    )
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
