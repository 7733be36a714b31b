"""The model that needs no settings."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from tgp_top import _thresholds as thresholds
from tgp_top._calls import public
from tgp_top._checks import check_count
from tgp_top._iterables import with_lists
from tgp_top._pyg import Data
from tgp_top._warn import warn
from tgp_top.estimators import updating
from tgp_top.estimators.base import Estimator
from tgp_top.estimators.explaining import explain_tuple
from tgp_top.estimators.explanation import Explanation
from tgp_top.estimators.held_out import held_out_scores
from tgp_top.estimators.new_node_planner import planner_for
from tgp_top.estimators.planner import Planner
from tgp_top.estimators.schemas import STATE
from tgp_top.estimators.stand_ins import StandInPlanner
from tgp_top.estimators.state import State, Training
from tgp_top.estimators.timed import TimedPlanner
from tgp_top.estimators.update_tuples import News
from tgp_top.evaluation.own_tuples import OwnTuples
from tgp_top.graphs.node_sets import PAPER_NEIGHBORS
from tgp_top.graphs.relation import Relation
from tgp_top.heads.bank_builder import TYPED
from tgp_top.heads.default_model import fit_model, is_route_alone
from tgp_top.heads.options import HeadOptions
from tgp_top.heads.past_events import PastEvents
from tgp_top.heads.scorer import HeadScorer
from tgp_top.heads.timed_model import fit_timed
from tgp_top.inputs.fit_arguments import read_fit
from tgp_top.inputs.forms import as_one_tuple, has_ids
from tgp_top.inputs.node_ids import features_of, parts_of
from tgp_top.inputs.queries import OPEN, to_queries
from tgp_top.io.options import ColumnName, Roles
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.routes import open_routes
from tgp_top.routes.filter.scorer import FilterScorer
from tgp_top.routes.options import RouteOptions
from tgp_top.solvers import SolverResult
from tgp_top.tuning.arguments import make_task
from tgp_top.tuning.leaks import without_relation
from tgp_top.tuning.task import Task
from tgp_top.tuples import TupleSet
from tgp_top.typing import (
    Blend,
    Column,
    Device,
    EdgeType,
    Graphs,
    HeadName,
    HoldOuts,
    Ids,
    Index,
    Kappa,
    LossName,
    Matrix,
    ModePair,
    NamedGraph,
    NamedGraphs,
    NamedTuples,
    Query,
    Rank,
    RegressorName,
    RelatedTables,
    RouteName,
    Settings,
    SolverName,
    Terms,
    Times,
)


class TOP(Estimator):
    """Predicts links, or any tuples of nodes, from the known ones. It needs no settings.

    The known tuples are spread over products of one kernel for each graph, and a small head learns
    on held-out tuples how to weigh those. Most uses need no argument, or only the first five.
    Every setting left at ``None`` is chosen on held-out tuples. ``model.settings`` shows them all,
    and ``TOP(**model.settings)`` fixes them.

    Args:
        seed: Seeds the held-out tuples and any sampling.
        symmetric: Two modes, filled by one graph, in which the relation is symmetric.
        hold_out: What the model will be asked, and so what its head learns from. ``"tuples"``:
            further tuples of known nodes. ``"pairs"``: tuples between nodes that no tuple joins
            yet. ``"nodes"``: also the tuples of new nodes; or ``["pairs", "nodes"]``. ``"auto"``
            learns new nodes wherever there is a graph or features, and follows any validation
            tuples. A fit with times holds out the future, which is ``"time"``.
        device: Where to fit. By default, where the graphs are.
        progress: Whether to show progress bars. By default they show on a terminal.
        head: ``"linear"``, ``"network"``, ``"none"``, or ``"auto"`` to choose. That is the
            default, but ``route``, ``loss``, ``gamma``, ``blend``, ``unexplored``, ``terms`` and
            ``rank`` each ask for the convex fit alone.
        bank: May give the head's ``"kernels"``, the precision of its ``"prior"``, the
            ``"seed"`` of its folds, and the kernels that are ``"used"`` of those that are built.
        route: ``"spectral"``, ``"filter"``, or the ``"truncated"`` of :meth:`paper`. By default it
            follows from the sizes, or from a setting that only one route takes.
        loss: ``"softmax"``, ``"hinge"`` or ``"ridge"`` on the spectral route; ``"linear"`` or
            ``"ridge"`` on the filter route. A fit never picks ``"ridge"`` by itself.
        kappa: ``"resolvent"`` or ``"exponential"``.
        reach: How far evidence spreads along a graph, above 0 and up to 0.99.
        neighbors: The count or share of neighbours taken from a similarity matrix.
        gamma: The weight of the regulariser. On the filter route it implies the ridge loss.
        blend: Spectral route: the weights of the kernels ``"graph"``, ``"similarity"``,
            ``"links"``, ``"self"`` and ``"all"``, or a mapping from node types to such weights.
        unexplored: Softmax loss: how much a node without known tuples counts as a wrong answer.
        terms: Linear loss: the products of kernels to add up, as in ``model.settings``.
        rank: Truncated route: the eigenvectors to keep.
        regressor: Labels and values: dense ``"kernels"``, latent ``"factors"``, or only
            ``"offsets"``. By default it follows from the table's size and density.

    Example:
        >>> import networkx as nx
        >>> graphs = [nx.path_graph(9), nx.path_graph(9)]
        >>> model = TOP().fit(graphs, [[0, 1, 7, 8], [0, 0, 8, 8]])
        >>> model.recommend([[2, 6], [0, 0]], mode=1, k=1)[1].tolist()
        [[0], [8]]
    """

    _schema, _learns_from_columns = STATE, True
    _state: State

    @with_lists
    def __init__(
        self,
        seed: int = 0,
        *,
        head: HeadName | None = None,
        bank: Mapping[str, Sequence[str] | float | None] | None = None,
        hold_out: HoldOuts = "auto",
        route: RouteName | None = None,
        loss: LossName | None = None,
        kappa: Kappa | None = None,
        reach: float | None = None,
        neighbors: float | None = None,
        gamma: float | None = None,
        blend: Blend | None = None,
        unexplored: float | None = None,
        terms: Terms | None = None,
        rank: Rank = None,
        regressor: RegressorName | None = None,
        symmetric: ModePair | None = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(seed=seed, symmetric=symmetric, device=device, progress=progress)
        self._options = RouteOptions(
            route, loss, kappa, reach, neighbors, gamma, blend, unexplored, terms, rank, regressor
        )
        open_routes(self._options)
        self._heads, self._is_paper = HeadOptions(head, bank, hold_out), False
        if self._heads.asks_for_head and (route == "truncated" or rank is not None):
            raise ValueError("the truncated route is the paper's model as it is, and takes no head")

    def get_params(self, deep: bool = True) -> Settings:
        """The arguments of the constructor, or of :meth:`paper`, as scikit-learn asks for them."""
        own = vars(self._heads) | vars(self._options)
        names = inspect.signature(self.paper if self._is_paper else TOP).parameters
        params = {name: own[name] if name in own else getattr(self, name) for name in names}
        return params | ({"symmetric": None} if self._found_symmetric else {})

    def _build(self, **params: Any) -> Self:
        return self.paper(**params) if self._is_paper else type(self)(**params)

    @classmethod
    def paper(
        cls,
        rank: Rank = None,
        kappa: Kappa = "exponential",
        seed: int = 0,
        *,
        energy: float | None = None,
        gamma: float | None = None,
        neighbors: float = PAPER_NEIGHBORS,
        solver: SolverName = "auto",
        tol: float = 1e-5,
        max_iter: int | None = None,
        lr: float = 1.0,
        batch_size: int = 256,
        symmetric: ModePair | None = None,
        device: Device = None,
        progress: bool | None = None,
    ) -> Self:
        """The published model: a truncated core under the paper's ranking loss.

        ``symmetric``, ``device`` and ``progress`` are those of :class:`TOP`.

        Args:
            rank: The eigenvectors to keep, as in :class:`~tgp_top.SpectralGraphProduct`.
            kappa: As in :class:`~tgp_top.TOPLayer`.
            seed: Seeds the held-out tuples and any sampling.
            energy: The share of the spectrum to keep instead of a rank; 0.8 by default.
            gamma: The weight of the regulariser. By default it is chosen on validation tuples.
            neighbors: The count or share of neighbours taken from a similarity matrix.
            solver: ``"exact"`` minimises the loss over all pairs with L-BFGS. ``"auto"`` does
                too, unless the tensor is too large to pass over. ``"adagrad"`` is the paper's
                Algorithm 1.
            tol: The distance from the optimal objective, as a share of it, at which L-BFGS stops.
            max_iter: The most iterations: 500 of L-BFGS, or 2,000 steps of Algorithm 1.
            lr: The step size of Algorithm 1.
            batch_size: The pairs in each step of Algorithm 1.
        """
        model = cls(seed=seed, symmetric=symmetric, device=device, progress=progress)
        model._is_paper = True
        core = RouteOptions(
            "truncated", kappa=kappa, neighbors=neighbors, gamma=gamma, rank=rank, energy=energy
        )
        model._options = replace(
            core, solver=solver, tol=tol, max_iter=max_iter, lr=lr, batch_size=batch_size
        )
        return model

    @property
    def route(self) -> str:
        """The convex fit: ``"spectral"``, ``"filter"``, ``"regression"`` or ``"truncated"``."""
        self._require_fit()
        return self.settings["route"]

    @property
    def result(self) -> SolverResult | None:
        """How the solver ended; ``None`` for the linear loss and for a regression."""
        return self._state.result

    @property
    def known(self) -> Tensor:
        """The distinct training tuples, ``[J, N]``."""
        if self._known.size(1) == 0 and (timed := self._state.timed):  # Events were appended.
            self._known = TupleSet(torch.from_numpy(timed.line.events.index).to(self._device)).index
        return self._known

    @property
    def _own_tuples(self) -> OwnTuples:
        self._require_fit()
        timed = self._state.timed
        return PastEvents(timed.line, timed.repeats) if timed else super()._own_tuples

    def _understand(self, task: Task) -> Task:
        alone = is_route_alone(task, self._options, self._heads)
        return task if alone else without_relation(task)

    def _fit(self, task: Task) -> tuple[State, Settings]:
        if task.events is not None:
            scorer, settings = fit_timed(task, self._options, self._heads, self.progress)
            return State(scorer, [], None, None, []), settings
        fit = fit_model(task, self._options, self._heads, self.progress)
        return State(fit.scorer, [], fit.result, None, []), fit.settings

    def _remember(self, task: Task, given: Relation, graphs: object) -> None:
        tables = given.related is not None and given.edge_type is None and given.related.edge_sets
        if tables and TYPED not in self.settings.get("bank", {}).get("kernels", ()):
            warn(
                "related is not used: this model has no head that follows typed paths, as its "
                "settings rule one out, the tuples are too few, or none helped on held-out tuples"
            )
        features = {n.name: features_of(graphs, self.node_types, n) for n in task.nodes}
        self._state.training = Training.of(task, given.columns.get("weights"), features)

    def _cold_nodes(self, modes: Sequence[int]) -> Tensor:
        state, mode = self._state, modes[0]
        cold = state.blank(mode, self.sizes[mode], self._device)
        if state.timed:  # Its head has learned what nodes do first.
            return cold
        if state.training is not None:
            alone = state.training.sides[self.node_types[mode]].nodes.isolated(cold.device)
            related = state.training.related.nodes_of(self.node_types[mode])
            alone[torch.cat([*self.known[list(modes)], *related])] = False
        elif isinstance(state.base, FilterScorer):  # A file of format 1 has no other graphs.
            alone = torch.stack([state.base.isolated(j) for j in modes]).all(0)
        else:
            return cold
        fitted = state.fitted_sizes(self.sizes)[mode]
        cold[:fitted] |= alone[:fitted]
        return cold

    def _offered(self, mode: int) -> Tensor | None:
        if (gone := self._state.emptied.get(self.node_types[mode])) is None:
            return None
        return gone.new_ones(self.sizes[mode], dtype=torch.bool).index_fill_(0, gone, False)

    def _unreached(self, mode: int) -> Tensor:
        if self.route == "filter":
            return self._cold_nodes([mode])
        # The other routes have a constant kernel, which reaches every fitted node.
        return self._state.blank(mode, self.sizes[mode], self._device)

    @property
    def _has_added_nodes(self) -> bool:
        base = self._state.base
        grown = isinstance(base, HeadScorer) and tuple(base.bank.sizes) != self.sizes
        return grown or bool(self._state.added)

    def _plan(self) -> Planner:
        if timed := self._state.timed:
            return TimedPlanner(timed, self.sizes)
        state, known = self._state, self.known
        sizes = state.fitted_sizes(self.sizes)
        fitted = planner_for(state.base, known, sizes, self.symmetric, state.targets)
        stands_in = state.added or state.priors
        return StandInPlanner(fitted, state, known, self.sizes) if stands_in else fitted

    def _measures(self, scores: Tensor) -> dict[str, Tensor]:
        if (calibration := getattr(self._state.base, "calibration", None)) is None:
            return {"score": scores}
        return {
            "score": scores,
            "probability": (scores * calibration[0] + calibration[1]).sigmoid(),
        }

    @public
    def probability(self, index: "Index | Query", *, times: "Times | None" = None) -> Tensor:
        """The chance that each tuple ``[J, B]`` is true, ``[B]``. It needs a fit with labels.

        It is calibrated on held-out tuples, so it holds for tuples that were picked as those were.
        ``times`` is that of :meth:`score`.
        """
        self._require_fit()
        if getattr(self._state.base, "calibration", None) is None:
            raise ValueError("probability needs a model that was fitted with labels=; use score")
        return self._measures(self.score(index, times=times))["probability"]

    @public
    def held_out_scores(
        self,
        graphs: Graphs | None = None,
        *,
        edge_type: EdgeType | None = None,
        edge_weight: str | None = "auto",
    ) -> Tensor:
        """The score that each tuple of ``known`` would get if it had been held out, ``[N]``.

        :meth:`score` has seen those tuples, so use these wherever scores become the features of
        another model. It refits ten times, with the same settings and head.

        Args:
            graphs: The graphs of the fit. Only a model from a file of format 1 needs them.
            edge_type: As in :meth:`fit`.
            edge_weight: As in :meth:`fit`.
        """
        self._require_fit()
        state = self._state
        if state.timed:
            raise ValueError(
                "held_out_scores is not for a model with times: score(index, times=) has not seen "
                "the event that it is asked about"
            )
        seen = state.training or Training(None, "tuples", None, None, [], 1, 1, {})
        if self._has_added_nodes or self.known.size(1) < thresholds.FEWEST_TO_HOLD_OUT:
            raise ValueError(
                f"held_out_scores needs {thresholds.FEWEST_TO_HOLD_OUT} known tuples, "
                "and no added nodes"
            )
        rows, columns = seen.rows(self.known)
        if graphs is None and not seen.sides:
            raise ValueError("this model is from a file of format 1, so it needs its graphs")
        if graphs is None:
            graphs = {name: side.nodes for name, side in seen.sides.items()}
        types = None if isinstance(graphs, Data) or edge_type else self.node_types
        given = Relation(graphs, self.known, types, self.symmetric, {})
        ids = self.ids if any(map(has_ids, parts_of(graphs, types))) else None
        task = make_task(
            read_fit(
                given, None, ids, edge_type=edge_type, edge_weight=edge_weight
            ).relation.graphs,
            rows,
            None,
            seen.mode,
            self.node_types,
            self.symmetric,
            self.seed,
            self._device,
            columns,
            seen.related,
        )
        if tuple(task.sizes) != self.sizes:
            raise ValueError(
                f"the graphs have {task.sizes} nodes, but the model {list(self.sizes)}"
            )
        options = self._options.repeating(self.settings)
        return self._scale.restore(held_out_scores(task, state.base, self.settings, options))

    @public
    def explain(
        self, index: "Index | Sequence[int] | Query", k: int = 10, *, times: "Times | None" = None
    ) -> Explanation:
        """Says why one tuple has its score, in a few sentences and in a full breakdown.

        Args:
            index: The tuple: its ``J`` nodes, an index ``[J, 1]``, or its ids as a list, a
                mapping from the graphs' names, or a row of a frame.
            k: How many known tuples the breakdown lists.
            times: As in :meth:`score`.
        """
        self._require_fit()
        if isinstance(index, Tensor) and index.dim() == 1:
            index = index[:, None]
        elif isinstance(index, Mapping) or hasattr(index, "iloc"):
            index, times = to_queries(
                Vocabulary.of(self), index, "error", None, "the tuple", times=times
            )
            if (index == OPEN).any():
                raise ValueError("explain needs a whole tuple, with an id for each graph")
        index, times = self._read(
            as_one_tuple(index, Vocabulary.of(self, numbered=False)), None, times
        )
        if index.size(1) != 1:
            raise ValueError(f"explain takes one tuple, got {index.size(1)}")
        return explain_tuple(self, index, check_count(k, "k"), times)

    @public
    def add_nodes(
        self,
        similarity: "Matrix | NamedGraph | None" = None,
        mode: int | str | None = None,
        *,
        ids: Ids | None = None,
        features: "Matrix | NamedGraph | None" = None,
        edges: "Index | NamedGraph | None" = None,
        weights: Column | None = None,
    ) -> Self:
        """Returns a model that also scores some new nodes, without refitting.

        The new nodes are numbered after the existing ones, whose scores do not change. One of
        which nothing is given gets its answers by popularity, with a warning.

        Args:
            similarity: Each new node's similarity to each existing node, ``[m, n_mode]``. Or a
                data frame or a file of any kind that :meth:`fit` takes as a graph, in which each
                id that the model lacks is a new node.
            mode: The position or the name of the graph that they join.
            ids: Their ids, which a model with ids needs, unless a frame has them.
            features: Their features, ``[m, f]``, if the graph was fitted with features.
            edges: Their edges, ``[2, E]``.
            weights: The weights of those edges.
        """
        place = self._mode(cast(int, mode))
        return updating.add_nodes(self, place, similarity, features, edges, weights, ids)

    @public
    def update(
        self,
        tuples: "Index | NamedTuples | None" = None,
        *,
        labels: Column | ColumnName | None = None,
        values: Column | ColumnName | None = None,
        weights: Column | ColumnName | None = None,
        columns: Mapping[str, ColumnName] | None = None,
        threshold: str | None = None,
        graphs: "Graphs | NamedGraphs | None" = None,
        ids: Mapping[str, Ids] | None = None,
        related: "RelatedTables | None" = None,
        times: "Times | None" = None,
        remove: "Index | NamedTuples | None" = None,
    ) -> Self:
        """Returns a model that knows more tuples, or fewer, under the same settings and head.

        Nothing is searched for, so it takes a small part of the time of a fit. The keywords from
        ``labels`` to ``threshold`` are those of :meth:`fit`, and a frame follows the fit's own.

        Args:
            tuples: ``[J, M]``, or a data frame or a file, whose new ids become nodes. A row for a
                known tuple is one more observation of it; to correct one, also ``remove`` it. After
                a fit with times, each is a new event, and a ``TemporalData`` may hold them.
            graphs: By name, frames, files or networkx graphs with new nodes, edges, similarities
                or features. A graph without ids replaces its type's, and may have more nodes.
                After a fit to the edges of a ``Data`` or a ``HeteroData``, a later state of it.
            ids: The ids of the nodes that such a graph adds, by name.
            related: More edges of the fit's other relations, whose new ids become nodes.
            times: Those of ``tuples``, which a model with times needs. With no ``tuples``, those of
                ``remove``: only the events at these times then go.
            remove: Tuples to take out, with all their events, before any are added. No term sees
                them any more. The head and the settings stay as they were learned, with them.
        """
        self._require_fit()
        given = {"labels": labels, "values": values, "weights": weights, "times": times}
        roles = Roles(columns, threshold=threshold)
        news = News(tuples, given, roles, graphs, ids, related, remove)
        return updating.update(self, self._options, news)
