"""Eigensystems, losses, and the solvers of convex problems."""

from tgp_top.solvers.contraction import core_scores, mode_products, query_scores
from tgp_top.solvers.eigensolver import (
    householder,
    residuals,
    small_eigh,
    subspace_iteration,
    whitened,
)
from tgp_top.solvers.filters import PANEL, apply_series, chebyshev_series
from tgp_top.solvers.iterative import conjugate_gradients, lbfgs
from tgp_top.solvers.kappa import (
    DEFAULT_DECAY,
    DIFFUSIONS,
    check_kappa,
    diffusion,
    kappa_tensor,
    require_core,
    root_terms,
    unit_scale,
)
from tgp_top.solvers.losses import (
    HingePass,
    answer_shares,
    hinge_loss,
    log_prior,
    one_class_loss,
    ranking_loss,
    ridge_loss,
    softmax_loss,
)
from tgp_top.solvers.mixture import mixture_weights
from tgp_top.solvers.paper import slack, solve_adagrad, solve_exact, solve_moments
from tgp_top.solvers.problem import CoreProblem, CoreSolution, SolverResult
from tgp_top.solvers.search import coordinate_search, improves
from tgp_top.solvers.truncation import SOLVERS, Eigensystem, check_truncation, decompose, mode_ranks

__all__ = ["SolverResult"]
