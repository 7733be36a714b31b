import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracles import expand
from tgp_top.solvers import contraction
from tgp_top.solvers.contraction import core_scores, mode_products, project, query_scores

shapes = st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=1, max_size=4)


@pytest.mark.parametrize("grouped", [False, True])
@given(shapes=shapes, count=st.sampled_from([0, 1, 150]))
def test_every_product_agrees_with_the_kronecker_product(grouped, shapes, count):
    bases = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    core = torch.randn([rank for _, rank in shapes], dtype=torch.float64, requires_grad=True)
    index = torch.stack([torch.randint(size, (count,)) for size, _ in shapes])
    table, values = expand(core, bases), torch.randn(count, dtype=torch.float64)
    [grad] = torch.autograd.grad(table[tuple(index)] @ values, core)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(contraction, "_MIN_GROUPED_CORE", 0 if grouped else 2**30)
        patch.setattr(contraction, "_BLOCK_CELLS", 1)
        patch.setattr(contraction, "_SLICE_CELLS", 20)
        patch.setattr(contraction, "_FEWEST_ROWS", 2)
        kappa = torch.rand_like(core) + 0.5
        scores = core_scores(core / kappa.sqrt(), bases, index, kappa)
        torch.testing.assert_close(scores, table[tuple(index)])
        torch.testing.assert_close(torch.autograd.grad(scores @ values, core)[0], grad)
        torch.testing.assert_close(project(values, bases, index), grad)
        torch.testing.assert_close(mode_products(core, bases), table)
        for mode, (size, _) in enumerate(shapes):
            given = tuple(row for j, row in enumerate(index) if j != mode)
            expected = table.movedim(mode, -1)[given].expand(count, size)
            torch.testing.assert_close(query_scores(core.detach(), bases, index, mode), expected)
