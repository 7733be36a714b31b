"""The ways to fit ``TOP``, and the choice between them."""

from tgp_top._checks import check_choice
from tgp_top._notices import warn
from tgp_top.data import Task
from tgp_top.solvers import DIFFUSIONS
from tgp_top.terms.convex.filter import FilterRoute
from tgp_top.terms.convex.regression import RegressionRoute
from tgp_top.terms.convex.route import Fit, Route, RouteOptions
from tgp_top.terms.convex.spectral import SpectralRoute
from tgp_top.terms.convex.truncated import TruncatedRoute

ROUTES: dict[str, type[Route]] = {
    "spectral": SpectralRoute,
    "filter": FilterRoute,
    "truncated": TruncatedRoute,
    "regression": RegressionRoute,
}


def open_routes(options: RouteOptions) -> dict[type[Route], list[str]]:
    """The routes that take these options, each with the losses that are left to it."""
    given = options.given()
    found = dict[type[Route], list[str]]()
    for name, route in ROUTES.items():
        for loss, keywords in route.keywords.items():
            named = options.route in (None, name) and options.loss in (None, loss)
            if named and given.keys() <= {"route", "loss", *keywords}:
                found.setdefault(route, []).append(loss)
    if not found:
        raise ValueError(
            f"no route takes these settings together: {', '.join(given)}. The spectral route "
            "takes blend, and loss 'softmax' (with unexplored), 'hinge' or 'ridge'. The filter "
            "route takes loss 'linear' (with terms, without gamma) or 'ridge'"
        )
    if options.kappa is not None and list(found) != [TruncatedRoute]:
        check_choice(options.kappa, "kappa (TOP.paper takes others)", DIFFUSIONS)
    return found


def fit_route(task: Task, options: RouteOptions, progress: bool | None) -> Fit:
    routes = {r: losses for r, losses in open_routes(options).items() if task.kind in r.kinds}
    if not routes:
        what = "tuples alone" if task.kind == "tuples" else task.kind
        raise ValueError(
            f"these settings do not go with {what}: {', '.join(options.given())}. "
            "Labels and values take the regression route, whose settings are regressor and gamma"
        )
    if task.observed.weights is not None:
        routes = {
            r: kept
            for r, losses in routes.items()
            if (kept := [x for x in losses if x in r.weighted])
        }
        if not routes:
            raise ValueError("weights need the loss 'softmax' or 'linear', or labels or values")
    route = next((route for route in routes if route.suits(task)), next(iter(routes)))
    fit = route(task, options, routes[route], progress).fit()
    result = fit.result
    # Algorithm 1 has no stopping rule to fall short of.
    if result is not None and not result.converged and result.solver != "adagrad":
        warn(
            f"the solver stopped short after {result.iterations} iterations: the objective "
            f"{result.objective:.6g} may be {result.gap:.2g} above the optimum. "
            "A larger gamma converges sooner, and TOP.paper takes max_iter and tol",
            RuntimeWarning,
        )
    return fit
