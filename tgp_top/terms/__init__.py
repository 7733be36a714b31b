"""The evidence that a head reads: one interface, and a folder or a file for each kind.

A *cell* is one possible tuple, and a *term* is a number about a cell. A *fibre* is all the cells
that complete one query, as a row is for a matrix. *Work* is the count of operations that
:mod:`tgp_top._thresholds` defines.
"""

from tgp_top.terms.bank import Bank, BankEvidence
from tgp_top.terms.convex.choice import fit_route, open_routes
from tgp_top.terms.convex.evidence import CONVEX, ConvexFit, ConvexScore, exact_refit
from tgp_top.terms.convex.regression import released_regressor
from tgp_top.terms.convex.route import Fit, RouteOptions
from tgp_top.terms.convex.scorers import SCORERS
from tgp_top.terms.convex.spectral import SpectralRoute
from tgp_top.terms.convex.truncated import spectra
from tgp_top.terms.events.counts import RATES
from tgp_top.terms.events.history import ticks_of
from tgp_top.terms.events.timeline import Timeline
from tgp_top.terms.extra.evidence import EXTRA, examples_of, of_model
from tgp_top.terms.extra.given import Distance, Dot, Extra, Function, Modes, Trained
from tgp_top.terms.folds import FoldRows, Folds, Rows
from tgp_top.terms.interface import (
    Column,
    Cost,
    Evidence,
    Terms,
    Values,
    Visible,
    Wrapper,
    distinct_names,
    features,
    share_out,
)
from tgp_top.terms.kernels.base import Source, indicator
from tgp_top.terms.kernels.operators import extended
from tgp_top.terms.kernels.slices import slices_of
from tgp_top.terms.kinds import folds_of, offered_families, plan_bank
from tgp_top.terms.matching.evidence import MATCHING, Matching
from tgp_top.terms.matching.rounds import MOST_ODDS, best_pairs
from tgp_top.terms.nodes import DEGREES, MixedNumbers, NodeTerms
from tgp_top.terms.paths.walks import TYPED
from tgp_top.terms.products.evidence import (
    KernelProducts,
    KernelTerms,
    forget_sources,
    offered_kernels,
    operator_key,
    operator_of,
    source_of,
)
from tgp_top.terms.products.layout import (
    FAMILIES,
    Recipe,
    first_modes,
    is_mix,
    main_products,
    mixed_modes,
    mixed_products,
    query_mode,
    with_mirrors,
)
from tgp_top.terms.products.product import DenseTable
from tgp_top.terms.products.sum import ProductSum
from tgp_top.terms.products.ways import trial_queries
from tgp_top.terms.reasons import (
    LINKED,
    MOST_REASONS,
    Edge,
    Facts,
    Measure,
    Reason,
    name_of,
    path_sentence,
)
from tgp_top.terms.scorer import Scorer, Share, best_answers, score_cells, score_fibres
from tgp_top.terms.tensor_factors import TENSOR_FACTORS

__all__ = ["Dot", "Function", "Trained"]
