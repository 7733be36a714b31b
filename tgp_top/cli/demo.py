"""`tgp-top demo`: a whole run that needs no files and no network."""

from argparse import Namespace

from tgp_top.baselines.comparison import Guessing, compare, rivals_of
from tgp_top.cli.output import print_metrics, print_row, say
from tgp_top.data import TupleSet, split_tuples
from tgp_top.datasets import Synthetic
from tgp_top.evaluation.arguments import read_test
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.top import TOP

MODE = 1
SHOWN = 5


def run(args: Namespace) -> None:
    data = Synthetic(seed=args.seed)[0]
    train, test = split_tuples(data.tuples, args.seed, ratios=(2, 1))
    graphs = ", ".join(f"{name} ({len(ids)} nodes)" for name, ids in data.ids.items())
    say(f"A synthetic problem with the graphs {graphs}")
    say(f"Fitting on {train.size(1)} tuples, with {test.size(1)} held out")
    model = TOP(seed=args.seed).fit(data, train, ids=data.ids)
    names = Vocabulary.of(model)
    print(f"Finding the node of graph {names.modes[MODE]} in the held-out tuples:")
    rivals = rivals_of(model) | {"random guessing": Guessing(model.sizes)}
    metrics = compare(rivals, read_test(model, test, MODE, None, {}))
    rows = [((name,), row) for name, row in metrics.items()]
    print_metrics(("model",), rows)

    print("\nThe best tuples that the model was not given:")
    scores, index = model.top_tuples(SHOWN)
    held_out = TupleSet(test).find(index) >= 0
    print_row([*names.modes, "held out", "score"])
    for nodes, hit, score in zip(index.t().tolist(), held_out, scores.tolist(), strict=True):
        print_row([*names.spell(nodes), "yes" if hit else "no"], score)
