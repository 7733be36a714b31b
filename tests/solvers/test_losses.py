import pytest
import torch

from tests.oracles import as_set, double_sum, some_tuples
from tgp_top.solvers.losses import count_below, hinge_loss, ridge_loss, softmax_loss
from tgp_top.solvers.mixture import mixture_weights

SIZES = (5, 6, 2)
KNOWN = some_tuples(SIZES, 7)


def cross_entropy(scores, mode):
    """Query by query."""
    weights = torch.tensor([1.0 if node in KNOWN[mode] else 0.25 for node in range(SIZES[mode])])
    queries = {}
    for cell in as_set(KNOWN):
        queries.setdefault(cell[:mode] + cell[mode + 1 :], []).append(cell)
    total = 0
    for cells in queries.values():
        row = scores[(*cells[0][:mode], slice(None), *cells[0][mode + 1 :])]
        total += sum((weights * row.exp()).sum().log() - scores[cell] for cell in cells) / len(
            cells
        )
    return total / len(queries)


LIKE = torch.empty(0, dtype=torch.float64)
LOSSES = {
    "softmax": (softmax_loss(KNOWN, SIZES, [1], 0.25, LIKE), lambda f: cross_entropy(f, 1)),
    "softmax in all modes": (
        softmax_loss(KNOWN, SIZES, [0, 1, 2], 0.25, LIKE),
        lambda f: sum(cross_entropy(f, mode) for mode in range(3)) / 3,
    ),
    "hinge": (hinge_loss(KNOWN), lambda f: double_sum(f, KNOWN)),
    "ridge": (ridge_loss(KNOWN), lambda f: (1 - f[tuple(KNOWN)]).square().mean()),
}


@pytest.mark.parametrize("name", LOSSES)
def test_value_and_gradient_against_autograd(name):
    loss, oracle = LOSSES[name]
    scores = torch.randn(SIZES, dtype=torch.float64, requires_grad=True)
    value, grad = loss(scores.detach())
    torch.testing.assert_close(value, oracle(scores).detach())
    torch.testing.assert_close(grad, torch.autograd.grad(oracle(scores), scores)[0])


def test_a_mixture_recovers_the_weights_that_drew_the_answers():
    features = torch.rand(6000, 20, 4) ** 8 * torch.tensor([1.0, 10.0, 1.0, 0.0])
    true = torch.tensor([1.0, 0.3, 0.0, 0.0])
    answer = torch.multinomial(features @ true, 1)[:, 0]
    hits, prior = features[torch.arange(6000), answer], torch.tensor([1.0, 0, 0, 0])
    weights, likelihood = mixture_weights(hits, features.sum(1), torch.ones(6000), prior)
    torch.testing.assert_close(weights / weights[0], true, atol=0.04, rtol=0)
    torch.testing.assert_close(likelihood, (hits @ weights / (features.sum(1) @ weights)).log())


@pytest.mark.parametrize("spread", [0, 1e-7, 1, 1e6])
def test_counting_by_buckets_is_a_binary_search(spread):
    ordered = ((torch.randn(500) * 20).round() * spread + 3).sort().values
    values = torch.cat([torch.randn(10**5) * (30 * spread + 1e-3) + 3, ordered, ordered + 1e-6])
    assert count_below(ordered, values).equal(torch.searchsorted(ordered, values))
