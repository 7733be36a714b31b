"""The model that needs no settings."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, cast

import torch
from torch import Tensor

from tgp_top._calls import public
from tgp_top._checks import check_count, with_lists
from tgp_top._host import on_host
from tgp_top._notices import warn
from tgp_top.arguments import OPEN, Resolved, as_one_tuple, to_queries
from tgp_top.data import (
    PAPER_NEIGHBORS,
    KnownTuples,
    Relation,
    Task,
    effort_of,
    without_memorised,
    without_relation,
)
from tgp_top.io.options import ColumnName, Roles
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model import updating
from tgp_top.model.batches import WithinGraphs
from tgp_top.model.carrying import carried
from tgp_top.model.estimator import Estimator
from tgp_top.model.explaining import Account, explain_cell, feature_frame
from tgp_top.model.fitting import fit_model, is_route_alone, may_have_head
from tgp_top.model.head.options import HeadOptions
from tgp_top.model.held_out import held_out_scores
from tgp_top.model.likeness import Likeness
from tgp_top.model.matches import matched_pairs
from tgp_top.model.own_evidence import with_extra
from tgp_top.model.planner import Planner
from tgp_top.model.sessions import with_history
from tgp_top.model.state import State, Training
from tgp_top.model.storage.schemas import STATE
from tgp_top.model.update_tuples import News
from tgp_top.solvers import SolverResult
from tgp_top.terms import TYPED, Extra, Reason, RouteOptions, open_routes
from tgp_top.typing import (
    Blend,
    Device,
    EdgeType,
    EffortName,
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
    Numbers,
    Query,
    Rank,
    RegressorName,
    RelatedTables,
    RouteName,
    Settings,
    SolverName,
    Summands,
    Times,
)

if TYPE_CHECKING:
    from pandas import DataFrame


class Explanation(Account):
    """Why a tuple has its score. Printing it shows the reasons.

    It unpacks as ``score, index, contributions, remainder``.

    Attributes:
        reasons: One to five sentences in the user's ids, strongest first.
        named: The known tuples that those name, as node numbers ``[J, m]``.
        score: The score of the tuple.
        terms: What each kind of evidence adds, largest first. The last, ``"everything else"``, is
            the score with no evidence at all, which follows how many tuples each node has.
        index: The known tuples that add most to the score, ``[J, k]``.
        contributions: What each of them adds, ``[k]``, largest first.
        remainder: The score less those contributions.

    Example:
        >>> import networkx as nx
        >>> from tgp_top import TOP
        >>> graphs = {"drug": nx.path_graph(9), "protein": nx.path_graph(9)}
        >>> model = TOP().fit(graphs, [[0, 4, 8], [0, 4, 8]])
        >>> model.explain([4, 5]).reasons[0]
        'drug 4 is linked to protein 4, which is a neighbour of protein 5'
    """

    terms: dict[str, float]
    reasons: list[str]
    named: Tensor
    _evidence: list[Reason]
    _table: Tensor  # by term: what each listed tuple adds, and then all other known tuples
    _ids: dict[str, list[str]] | None
    _node_types: Sequence[str]

    def __str__(self) -> str:
        return "\n".join([f"Score {self.score:.3g}, because:", *(f"- {x}" for x in self.reasons)])

    def to_frame(self) -> "DataFrame":
        """The known tuples of ``index`` by their ids, with a column of contributions."""
        numbers = [*map(str, range(int(self.index.max()) + 1 if self.index.numel() else 0))]
        names = Vocabulary(
            self._ids or dict.fromkeys(self._node_types, numbers), self._node_types, {}
        )
        return names.frame(self.index.tolist(), contribution=self.contributions.tolist())

    @property
    def breakdown(self) -> "DataFrame":
        """The whole score in one table, with a row for each term and a column for each tuple of
        ``index``. Two last columns hold what all other known tuples add, and what rests on no
        single one. Its rows add up to ``terms``, and its columns to ``contributions`` and the
        ``remainder``."""
        import pandas as pd

        tuples = [", ".join(row) for row in self.to_frame().iloc[:, :-1].to_numpy()]
        table = pd.DataFrame(self._table.tolist(), [*self.terms], [*tuples, "other known tuples"])
        terms = pd.Series(self.terms)
        rest = terms - table.sum(axis=1)
        return table.assign(**{"no single tuple": rest.where(rest.abs() > 1e-5 * terms.abs(), 0)})


class TOP(Estimator):
    """Predicts links, or any tuples of nodes, from the known ones. It needs no settings.

    The known tuples are spread over products of one kernel for each graph, and a small head learns
    on held-out tuples how to weigh those. Most uses need no argument, or only the first six.
    Every setting left at ``None`` is chosen on held-out tuples. ``model.settings`` shows them all,
    and ``TOP(**model.settings)`` fixes them.

    Args:
        seed: Seeds the held-out tuples and any sampling.
        effort: ``"low"`` is up to twice as fast as ``"medium"``, and less accurate.
            ``"high"`` may take ten times as long. It scales counts, so a seed repeats a fit.
        symmetric: Two modes, filled by one graph, in which the relation is symmetric.
        matching: Whether each node has at most one partner in the other of two graphs. By
            default it has if twelve or more known pairs are one to one, and no setting below
            ``progress`` is given.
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

    _schema = STATE
    _learns_from_columns = True
    _state: State

    @with_lists
    def __init__(
        self,
        seed: int = 0,
        *,
        effort: EffortName = "medium",
        head: HeadName | None = None,
        bank: Mapping[str, Sequence[str] | float | None] | None = None,
        hold_out: HoldOuts = "auto",
        matching: bool | None = None,
        route: RouteName | None = None,
        loss: LossName | None = None,
        kappa: Kappa | None = None,
        reach: float | None = None,
        neighbors: float | None = None,
        gamma: float | None = None,
        blend: Blend | None = None,
        unexplored: float | None = None,
        terms: Summands | None = None,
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
        self._heads = HeadOptions(head, bank, hold_out, effort, matching)
        self._is_paper = False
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

    def _asks_for_matching(self) -> bool | None:
        return self._heads.asks_for_matching(bool(self._options.given()))

    def _understand(self, task: Task, read: Resolved, extra: Mapping | None) -> Task:
        alone = is_route_alone(task, self._options, self._heads) and not task.matching
        task = with_extra(task, read, extra, not alone and may_have_head(task, self._heads))
        if alone or task.matching:
            return task
        task, lost = without_memorised(without_relation(task))
        if lost:
            read.conventions["memorised"] = lost
            read.notes += [
                f"{name}: did not use what was computed from the tuples" for name in lost
            ]
        return task

    def _fit(self, task: Task) -> tuple[State, Settings]:
        scorer, settings, result = fit_model(task, self._options, self._heads, self.progress)
        return State(scorer, result, Training.of(task)), settings

    def _remember(self, task: Task, given: Relation) -> None:
        tables = given.related is not None and given.edge_type is None and given.related.edge_sets
        if (
            tables
            and not (self._state.past and self._state.past.line.evidence.logs)
            and TYPED not in self.settings.get("bank", {}).get("kernels", ())
        ):
            warn(
                "related is not used: this model has no head that follows typed paths, as its "
                "settings rule one out, the tuples are too few, or none helped on held-out tuples"
            )
        if task.extra and self.settings.get("head", "none") == "none":
            warn(f"{', '.join(task.extra)} did not help on held-out tuples, so it is not used")
            self._extra = {}
        self._state.training = Training.of(task, given.columns.get("weights"))

    def _cold_nodes(self, modes: Sequence[int]) -> Tensor:
        mode = modes[0]
        name = self.node_types[mode]
        seen = self._state.training
        cold = self._state.blank(mode, self._device)
        # A head over events has learned what nodes do first, and extra evidence knows them.
        is_matching = self.settings.get("matching")
        if (
            self._state.past
            or self._extra
            or seen.context
            or is_matching
            or not (seen.has_graphs or self.route == "filter")
        ):
            return cold
        alone = seen.sides[name].nodes.isolated(cold.device)
        alone[torch.cat([*self.known[list(modes)], *seen.related.nodes_of(name)])] = False
        fitted = self._state.scorer.main.sizes[mode]
        cold[:fitted] |= alone[:fitted]
        return cold

    def _offered(self, mode: int) -> Tensor | None:
        gone = self._state.emptied.get(self.node_types[mode])
        if gone is None:
            return None
        return gone.new_ones(self.sizes[mode], dtype=torch.bool).index_fill_(0, gone, False)

    def _unreached(self, mode: int) -> Tensor:
        if self.route == "filter":
            return self._cold_nodes([mode])
        # The other routes have a constant kernel, which reaches every fitted node.
        return self._state.blank(mode, self._device)

    def _plan(self) -> Planner:
        state = self._state
        known = state.past or KnownTuples(self._known, state.training.targets)
        nodes = [state.training.sides[name].nodes for name in self.node_types]
        is_batch = any(each.batch is not None for each in nodes)
        scorer = WithinGraphs(state.scorer, nodes) if is_batch else state.scorer
        return Planner(scorer, known, effort_of(self.settings))

    def _measures(self, scores: Tensor) -> dict[str, Tensor]:
        calibration = self._state.scorer.calibration
        if calibration is None:
            return {"score": scores}
        return {
            "score": scores,
            "probability": (scores * calibration[0] + calibration[1]).sigmoid(),
        }

    def _with_history(self, *given: Any) -> Iterable[tuple[Self, Any, Any]]:
        return with_history(self, *given)

    @public
    def probability(
        self, index: "Index | Query", *, times: "Times | None" = None, context: Any = None
    ) -> Tensor:
        """The chance that each tuple ``[J, B]`` is true, ``[B]``. It needs a fit with labels,
        or with a horizon: then it is that of an event within that time.

        It is calibrated on held-out tuples, so it holds for tuples that were picked as those were.
        ``times`` and ``context`` are those of :meth:`score`.
        """
        self._require_fit()
        if self._state.scorer.calibration is None:
            raise ValueError(
                "probability needs a model that was fitted with labels= or horizon=; use score"
            )
        return self._measures(self.score(index, times=times, context=context))["probability"]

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
        another model. It refits ten times, with the same settings and head, and calls each
        ``Trained`` four times.

        Args:
            graphs: The graphs of the fit. Only a model from a file of format 1 needs them.
            edge_type: As in :meth:`fit`.
            edge_weight: As in :meth:`fit`.
        """
        self._require_fit()
        return held_out_scores(self, self._options, graphs, edge_type, edge_weight)

    @public
    def explain(
        self,
        index: "Index | Sequence[int] | Query",
        k: int = 10,
        *,
        times: "Times | None" = None,
        context: Any = None,
        history: "Index | NamedTuples | None" = None,
    ) -> Explanation:
        """Says why one tuple has its score, in a few sentences and in a full breakdown.

        Args:
            index: The tuple: its ``J`` nodes, an index ``[J, 1]``, or its ids as a list, a
                mapping from the graphs' names, or a row of a frame.
            k: How many known tuples the breakdown lists.
            times: As in :meth:`score`.
            context: Likewise.
            history: As in :meth:`predict`.
        """
        self._require_fit()
        if isinstance(index, Tensor) and index.dim() == 1:
            index = index[:, None]
        if history is not None:
            query = [(*index,)] if isinstance(index, list | tuple) else index
            [(model, cell, at)] = with_history(self, history, query, "error", times, context)
            return model.explain(cell, k, times=at)
        if isinstance(index, Mapping) or hasattr(index, "iloc"):
            index, times = to_queries(
                Vocabulary.of(self), index, "error", None, "the tuple", times=times, context=context
            )
            context = None
            if (index == OPEN).any():
                raise ValueError("explain needs a whole tuple, with an id for each graph")
        cell = self._asked(
            as_one_tuple(index, Vocabulary.of(self, numbered=False)), None, times, context
        )
        if len(cell) != 1:
            raise ValueError(f"explain takes one tuple, got {len(cell)}")
        return explain_cell(self, cell, check_count(k, "k"), Explanation)

    @public
    def features(
        self, index: "Index | Query", *, times: "Times | None" = None, context: Any = None
    ) -> "DataFrame":
        """What the head reads of some tuples: a row for each, and a named column for each term.

        The terms have seen the known tuples. To train a learner of your own on those, use
        :meth:`TOPPredictor.features <tgp_top.nn.TOPPredictor.features>` in training mode. Those
        are scaled, so the learner must be asked with them too.
        The arguments are those of :meth:`score`.
        """
        return feature_frame(self._state.scorer.main, self._asked(index, None, times, context))

    def _likeness_of(self, node_type: int | str) -> Likeness:
        mode = self._mode(node_type)
        name = self.node_types[mode]
        if name not in self._likeness:
            self._likeness[name] = Likeness(self, name)
        return self._likeness[name]

    @public
    def similar(self, node_type: int | str, ids: Any, top: int = 10) -> "DataFrame":
        """The nodes that are most like each of some others, by their tuples, graphs and features.

        The frame has a column named after the type, then ``similar``, and a ``score`` up to one.

        Args:
            node_type: The name or the position of their graph.
            ids: One id or several. In a model without ids, node numbers.
            top: How many for each, at most. Nodes that have nothing in common are left out.
        """
        likeness = self._likeness_of(node_type)
        return likeness.frame(likeness.nodes(self, ids), check_count(top, "top"))

    @public
    def embeddings(self, node_type: int | str, dim: int = 64) -> "DataFrame":
        """A vector for each node of one type, with the ids as the index. Their dot products
        approximate the scores of :meth:`similar`.

        Args:
            node_type: The name or the position of the graph.
            dim: The length of each vector, if there are so many nodes.
        """
        return self._likeness_of(node_type).vectors(check_count(dim, "dim"))

    @public
    def match(self) -> "DataFrame":
        """After a fit to pairs that are one to one, the further pairs: best first, with their
        ``score``. No node is in two pairs, and one that probably has no partner is in none."""
        self._require_fit()
        scores, pairs = matched_pairs(self)
        return Vocabulary.of(self).frame(pairs.tolist(), score=on_host(scores).astype(float))

    @public
    def on(
        self,
        graphs: "Graphs | NamedGraphs | None",
        tuples: "Index | NamedTuples | None" = None,
        *,
        labels: Numbers | ColumnName | None = None,
        values: Numbers | ColumnName | None = None,
        weights: Numbers | ColumnName | None = None,
        times: "Times | None" = None,
        columns: Mapping[str, ColumnName] | None = None,
        ids: Mapping[str, Ids] | None = None,
        related: "RelatedTables | None" = None,
        extra: "Mapping[str, Extra] | None" = None,
        context: Any = None,
    ) -> Self:
        """Returns a model of other nodes, with the same settings, rules and head.

        The arguments are those of :meth:`fit`, and are read as the fit's were. Relations, edge
        types and the columns of tables are matched by name. ``graphs`` may be ``None`` if the fit
        had only tuples, and a ``Batch`` gets no link between two of its graphs.
        """
        self._require_fit()
        given = {
            "labels": labels,
            "values": values,
            "weights": weights,
            "times": times,
            "context": context,
        }
        news = News(tuples, given, Roles(columns), graphs, ids, related, None, extra)
        return carried(self, self._options, news)

    @public
    def add_nodes(
        self,
        similarity: "Matrix | NamedGraph | None" = None,
        mode: int | str | None = None,
        *,
        ids: Ids | None = None,
        features: "Matrix | NamedGraph | None" = None,
        edges: "Index | NamedGraph | None" = None,
        weights: Numbers | None = None,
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
        labels: Numbers | ColumnName | None = None,
        values: Numbers | ColumnName | None = None,
        weights: Numbers | ColumnName | None = None,
        columns: Mapping[str, ColumnName] | None = None,
        threshold: str | None = None,
        graphs: "Graphs | NamedGraphs | None" = None,
        ids: Mapping[str, Ids] | None = None,
        related: "RelatedTables | None" = None,
        times: "Times | None" = None,
        remove: "Index | NamedTuples | None" = None,
        extra: "Mapping[str, Extra] | None" = None,
        context: Any = None,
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
                them any more. The head, the settings and any ``Trained`` stay as they learned.
            extra: Some of the fit's ``extra`` again, as for new nodes. A ``Trained`` trains anew.
            context: That of ``tuples``, which a model with a context needs. A table has its own.
        """
        self._require_fit()
        given = {
            "labels": labels,
            "values": values,
            "weights": weights,
            "times": times,
            "context": context,
        }
        roles = Roles(columns, threshold=threshold)
        news = News(tuples, given, roles, graphs, ids, related, remove, extra)
        return updating.update(self, self._options, news)
