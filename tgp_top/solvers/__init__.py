"""Eigensystems, losses, and the solvers of convex problems."""

from tgp_top.solvers.adagrad import solve_adagrad
from tgp_top.solvers.contraction import core_scores, mode_products, query_scores
from tgp_top.solvers.eigensolver import residuals, small_eigh
from tgp_top.solvers.exact import solve_exact
from tgp_top.solvers.filters import PANEL, apply_series, chebyshev_series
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
from tgp_top.solvers.linear_system import conjugate_gradients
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
from tgp_top.solvers.moments import slack, solve_moments
from tgp_top.solvers.problem import CoreProblem, CoreSolution, SolverResult
from tgp_top.solvers.quasi_newton import lbfgs
from tgp_top.solvers.search import coordinate_search, improves
from tgp_top.solvers.subspace import householder, subspace_iteration, whitened
from tgp_top.solvers.truncation import SOLVERS, Eigensystem, check_truncation, decompose, mode_ranks

__all__ = ["SolverResult"]
