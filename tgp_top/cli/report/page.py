"""The report's HTML. Text enters only through `tag`, which escapes it."""

from collections.abc import Iterable, Sequence
from html import escape

import torch

from tgp_top._files import atomic_write
from tgp_top.cli.inputs import Understood
from tgp_top.cli.measured import KNOWN_NODES, NEW_NODES, Measured
from tgp_top.cli.output import Metrics, metric_text
from tgp_top.cli.report.evidence import draw_evidence
from tgp_top.cli.report.numbers import best_predictions, plots, term_shares
from tgp_top.cli.report.plots import draw_plot
from tgp_top.cli.verdict import definitions, verdicts
from tgp_top.estimators import TOP
from tgp_top.estimators.reasons.sentences import name_of
from tgp_top.io.messages import Caution, count
from tgp_top.io.vocabulary import Vocabulary

_HEAD = """<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; --soft: #8883; }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: auto; padding: 1rem; }
h2 { margin-top: 2.2rem; } h3 { margin: 1.5rem 0 0; } figure h3, figure, ul { margin: 0; }
ul { padding-left: 1.1rem; }
section { overflow-x: auto; } table { border-collapse: collapse; }
th, td { padding: .3rem .7rem; border-bottom: 1px solid var(--soft); }
th, td { text-align: left; vertical-align: top; }
td { overflow-wrap: break-word; max-width: 42rem; unicode-bidi: isolate; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
.ours { font-weight: 600; } .caution { background: #e69f0033; } figcaption { opacity: .75; }
.plots { display: grid; gap: 2rem; margin-top: 1.5rem; }
.plots { grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); }
.bar { height: .8rem; margin-top: .3rem; background: #1f83c4; }
text { font-size: 12px; fill: currentColor; } polyline { fill: none; stroke-width: 2; }
.grid { stroke: var(--soft); stroke-width: 1; } circle { fill: Canvas; stroke-width: 2; }
.line0 { stroke: #1f83c4; } .line1 { stroke: #888; stroke-dasharray: 2 3; }
.line2 { stroke: #d55e00; stroke-dasharray: 7 3; }
.verdict { font-size: 1.2rem; margin: .5rem 0; } .meanings { margin-top: .6rem; opacity: .75; }
article { display: flex; flex-wrap: wrap; gap: 0 1.5rem; align-items: start; padding: .8rem 0; }
article { border-top: 1px solid var(--soft); } article > div { flex: 1 1 22rem; min-width: 0; }
article h3 { margin: 0 0 .3rem; } article span { font-weight: 400; opacity: .75; }
li, h3 { overflow-wrap: anywhere; } .evidence { width: 26rem; max-width: 100%; }
path { fill: none; stroke: #888; stroke-width: 1.5; } .alike { stroke-dasharray: 2 3; }
.predicted { stroke: #1f83c4; stroke-width: 3; } .asked { fill: #1f83c4; } .other { stroke: #888; }
.evidence text { paint-order: stroke; stroke: Canvas; stroke-width: 3; }
</style>"""


_RULES = (
    " Beside it stand two simple rules: popularity ignores the graphs, and the nearest neighbour"
    " goes by the most similar known tuples."
)
_EVENT_RULES = (
    " Those came later. Popularity goes by each node's earlier events, and recent popularity mostly"
    " by its latest."
)


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, *content: str, css: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    return Html(f'<{name} class="{css}">{inner}</{name}>' if css else f"<{name}>{inner}</{name}>")


def _table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], numbers: range = range(0)
) -> Html:
    def line(cell: str, texts: Sequence[str]) -> Html:
        cells = (tag(cell, text, css="number" * (n in numbers)) for n, text in enumerate(texts))
        return tag("tr", *cells)

    return tag("table", line("th", headings), *(line("td", row) for row in rows))


def _list(items: Iterable[str]) -> Html:
    return tag(
        "ul", *(tag("li", item, css="caution" * isinstance(item, Caution)) for item in items)
    )


def _metric_table(labels: Sequence[str], metrics: Metrics) -> Html:
    headings, rows = [*labels, *metrics[0][1]], []
    for texts, values in metrics:
        cells = (*texts, *map(metric_text, values.values()))
        rows.append([tag("span", x, css="ours" * (texts[-1] == "TOP")) for x in cells])
    return _table(headings, rows, range(len(labels), len(headings)))


def _verdict(measured: Measured | None, understood: Sequence[Understood]) -> list[Html]:
    found = [tag("p", "No tuples were held out, so the model was not measured.")]
    if measured is not None and measured.rows:
        said = verdicts(measured.rows, measured.new_rows, Vocabulary.of(measured.model).modes)
        found = [tag("p", sentence, css="verdict") for sentence in said]
        found += [tag("p", x, css="caution") for x in measured.remarks if x.startswith("warning")]
    if cautions := sum(isinstance(note, Caution) for x in understood for note in x.notes):
        text = f"The files gave {count(cautions, 'warning')}: see “What was read”, at the end."
        found.append(tag("p", text, css="caution"))
    return found


def _new_nodes(measured: Measured) -> list[Html]:
    how = (
        "These are the figures to expect for a node that has no known tuple, such as a new "
        "compound. Each row is over the cells in which only the nodes that it names are new."
    )
    table = _metric_table(("new", *measured.headings), measured.new_rows)
    return [tag("h3", NEW_NODES), tag("p", how), table]


def _metrics(measured: Measured) -> list[Html]:
    held = measured.held
    figures = [
        tag("figure", tag("h3", plot.title), Html(draw_plot(plot)), tag("figcaption", plot.caption))
        for plot in plots(measured)
    ]
    how = (
        f"Each model saw {count(held.train.size(1), 'tuple')}, and was measured on"
        f" {held.test.size(1):,} others."
    )
    how += _RULES if held.times is None else _EVENT_RULES
    remarks = [tag("p", x) for x in measured.remarks if not x.startswith("warning")]
    table = _metric_table(measured.headings, measured.rows)
    meanings = (f"{name}: {text}" for name, text in definitions(measured.rows[0][1]).items())
    parts = [tag("p", how), table, tag("div", _list(meanings), css="meanings"), *remarks]
    parts.append(tag("div", *figures, css="plots"))
    return [tag("h3", KNOWN_NODES), *parts, *_new_nodes(measured)] if measured.new_rows else parts


def _terms(model: TOP, measured: Measured | None) -> list[Html]:
    sample = (
        (measured.model, measured.held.test, measured.held.times)
        if measured
        else (model, model.known)
    )
    if not (shares := term_shares(*sample)):
        return [tag("p", "No term moves these scores.")]
    bar = '<div class="bar" style="width: {:.1f}rem"></div>'
    rows = [[title, f"{x:.0%}", Html(bar.format(14 * x / shares[0][1]))] for title, x in shares]
    which = "held-out" if measured else "known"
    how = (
        f"The share of each kind of evidence in the scores of a sample of {which} tuples. A row "
        "names a node type, and how evidence passes between its nodes."
    )
    return [tag("p", how), _table(["evidence", "share", ""], rows, range(1, 2))]


def _predictions(model: TOP) -> list[Html]:
    names, (best, whole) = Vocabulary.of(model), best_predictions(model)
    if not best:
        text = (
            "Every tuple is known, so there is none to predict. `tgp-top predict --repeats` ranks "
            "the known ones, and `tgp-top update --graph` adds new nodes to predict for."
        )
        return [tag("p", text)]
    scope = "overall" if whole else "for a sample of the queries"
    parts = [
        tag(
            "p",
            f"The unknown tuples with the highest scores {scope}, one for each query first. In a "
            "drawing, the blue line is the prediction, a solid line is a known link, and a dotted "
            "one joins nodes that are alike.",
        )
    ]
    for nodes, why in best:
        measures = model._measures(torch.tensor(why.score))
        numbers = ", ".join(f"{name} {float(x):.3g}" for name, x in measures.items())
        asked = [name_of(names.ids, *each) for each in zip(model.node_types, nodes, strict=True)]
        title = tag("h3", " \u2013 ".join(asked), " ", tag("span", numbers))
        drawing = Html(draw_evidence(asked, why._evidence))
        parts.append(tag("article", tag("div", title, _list(why.reasons)), drawing))
    return parts


def write_report(
    path: str, understood: Sequence[Understood], model: TOP, measured: Measured | None
) -> None:
    files = [[x.label, x.path, tag("div", x.summary, _list(x.notes))] for x in understood]
    sections = {"Top predictions": _predictions(model)}
    if measured is not None and measured.rows:
        sections["How well it does"] = _metrics(measured)
    sections["Which evidence matters"] = _terms(model, measured)
    sections["What was read"] = [_table(["as", "file", "content"], files)]
    title = f"Predicting tuples of {', '.join(model.node_types)}"
    body = [*_verdict(measured, understood)]
    body += [tag("section", tag("h2", heading), *parts) for heading, parts in sections.items()]
    head = tag("head", Html(_HEAD), tag("title", title))
    page = f'<!DOCTYPE html>\n<html lang="en">{head}{tag("body", tag("h1", title), *body)}</html>\n'
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))
