"""`tgp-top update`: more tuples and nodes for a saved model, with no new search."""

from argparse import Namespace

from tgp_top._files import check_writable, locked
from tgp_top.cli.inputs import Study
from tgp_top.cli.output import say
from tgp_top.cli.parser import UsageError
from tgp_top.io.messages import count, show
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP


def _size(model: TOP) -> int:
    """Its events, or else its tuples."""
    return model._own_tuples.count // (2 if model.symmetric else 1)


def run(args: Namespace) -> None:
    if not args.graph and args.tuples is None and not args.related and args.remove is None:
        raise UsageError("update needs --tuples, --graph, --related or --remove")
    study = Study(args)
    out = args.out or args.model
    check_writable(out, study.paths)
    with locked(out, on_wait=lambda: say(f"Waiting for another program that writes {out}")):
        _update(args, study, out)


def _update(args: Namespace, study: Study, out: str) -> None:
    model = TOP.load(args.model)
    for name in set(study.names) - set(model.node_types):
        types = ", ".join(dict.fromkeys(model.node_types))
        raise UsageError(f"--graph: there is no graph {show(name)}, only {types}")
    seen = model._state.training
    word = model._own_tuples.noun
    study.read(Vocabulary.of(model), seen.related.sizes)
    if study.removed is not None:
        count_before = _size(model)
        model = model.update(remove=study.removed)
        say(f"Removed {count(count_before - _size(model), word)}")
    newer = model
    if study.tuples is not None or study.graphs or study.related:
        newer = model.update(
            study.tuples, graphs=study.graphs or None, related=study.related or None
        )
    newer.save(out)
    before, after = (dict(zip(m.node_types, m.sizes, strict=True)) for m in (model, newer))
    tuples = _size(newer) - _size(model)
    added = [
        f"{count(n - before[name], 'node')} of {name}"
        for name, n in after.items()
        if n > before[name]
    ]
    if study.related:
        added.append(f"the edges of {count(len(study.related), 'related table')}")
    if (
        word == "tuple"
        and study.tuples
        and (again := study.tuples.listed_index.size(1) - tuples) > 0
    ):
        say(f"{count(again, 'row')} repeated a tuple")
    if newer is model:
        return say(f"Saved the model to {out}")
    say(f"Added {' and '.join([count(tuples, word), *added])}, and saved the model to {out}")
