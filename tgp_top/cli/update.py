"""`tgp-top update`: more tuples and nodes for a saved model, with no new search."""

from argparse import Namespace

from tgp_top._files import check_writable
from tgp_top.cli.inputs import Study
from tgp_top.cli.output import say
from tgp_top.cli.parser import UsageError
from tgp_top.estimators import TOP
from tgp_top.io.messages import count, show
from tgp_top.io.vocabulary import Vocabulary


def run(args: Namespace) -> None:
    if not args.graph and args.tuples is None and not args.related:
        raise UsageError("update needs --tuples, --graph or --related")
    study, out = Study(args), args.out or args.model
    check_writable(out, study.paths)
    model = TOP.load(args.model)
    for name in set(study.names) - set(model.node_types):
        types = ", ".join(dict.fromkeys(model.node_types))
        raise UsageError(f"--graph: there is no graph {show(name)}, only {types}")
    seen = model._state.training
    study.read(Vocabulary.of(model), seen.related.sizes if seen else ())
    newer = model.update(study.tuples, graphs=study.graphs or None, related=study.related or None)
    newer.save(out)
    before, after = (dict(zip(m.node_types, m.sizes, strict=True)) for m in (model, newer))
    tuples = (newer.known.size(1) - model.known.size(1)) // (2 if model.symmetric else 1)
    added = [
        f"{count(n - before[name], 'node')} of {name}"
        for name, n in after.items()
        if n > before[name]
    ]
    added += [f"the edges of {count(len(study.related), 'related table')}"] * bool(study.related)
    if study.tuples is not None and (again := study.tuples.listed_index.size(1) - tuples) > 0:
        say(f"Replaced {count(again, 'tuple')} that the model had")
    say(f"Added {' and '.join([count(tuples, 'tuple'), *added])}, and saved the model to {out}")
