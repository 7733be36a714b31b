"""Fitting, saving and loading, which ``TOP`` and the baselines share."""

import copy
import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, cast

import torch
from torch import Tensor

from tgp_top._calls import public
from tgp_top._checks import check_choice, check_count
from tgp_top.arguments import (
    Resolved,
    as_columns,
    read_fit,
    to_candidates,
    to_excluded,
    to_queries,
    values_of,
)
from tgp_top.data import (
    Related,
    Relation,
    Scale,
    Schema,
    Task,
    check_column,
    convert,
    effort_of,
    make_task,
    with_question,
)
from tgp_top.io.options import ColumnName, Conventions, Roles
from tgp_top.io.vocabulary import Vocabulary
from tgp_top.model.answers import Answering, check_repeats
from tgp_top.model.intervals import bounds, check_interval
from tgp_top.model.own_evidence import given_again
from tgp_top.model.predictions import about, answer, warn_if_cold, warn_if_exhausted
from tgp_top.model.storage.model_file import read_model, write_model
from tgp_top.model.storage.schemas import MODEL
from tgp_top.model.top_k import Restrictions
from tgp_top.terms import Extra
from tgp_top.typing import (
    Device,
    EdgeType,
    FilePath,
    Graphs,
    Ids,
    Index,
    ModePair,
    NamedGraphs,
    NamedTuples,
    Numbers,
    Query,
    RelatedTables,
    Settings,
    Times,
)

if TYPE_CHECKING:
    from pandas import DataFrame


def _from_origin(read: Resolved) -> Mapping[str, Any]:
    """The columns, with any values as the model sees them. Their scale joins the conventions."""
    columns = dict[str, Any](read.relation.columns)
    if columns.get("values") is not None:
        scale = Scale.of(values_of(read.relation))
        read.conventions["scale"] = scale._asdict()
        for role in ("values", "val_values"):
            if scale.origin and (column := columns.get(role)) is not None:
                columns[role] = check_column(column, len(column), role) - scale.origin
    return columns


@dataclass(kw_only=True, eq=False, repr=False)
class Estimator(Answering):
    """A model that is fitted to graphs and known tuples, and ranks the unknown ones.

    Args:
        seed: Seeds the held-out tuples and any sampling.
        symmetric: Two modes, filled by one graph, in which the relation is symmetric.
        device: Where to fit. By default, where the graphs are.
        progress: Whether to show progress bars. By default they show on a terminal.

    Attributes:
        node_types: The name of each mode's graph; for a plain list, its position.
        sizes: The number of nodes in each mode.
        ids: The ids of each node type, if the fit was given any.
        known: The distinct training tuples, ``[J, N]``.
        settings: The settings of the fit, whether chosen or fixed.
        notes: What the fit and the latest update made of each table and its columns, and of each
            attribute of a PyG object, line by line.
    """

    _schema: ClassVar[Schema]  # what a file holds of the scorer
    _learns_from_columns: ClassVar[bool] = False
    _notes_of_fit = 0  # how many of the notes; the rest are of the latest update

    seed: int = 0
    symmetric: ModePair | None = None
    device: Device = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.seed = check_count(self.seed, "seed", minimum=0)
        self.device = None if self.device is None else torch.device(self.device)
        self._found_symmetric = False  # What one fit found out does not bind the next.
        self._conventions: Conventions = {}
        self._extra: dict[str, Any] = {}
        self.notes: list[str] = []

    def get_params(self, deep: bool = True) -> Settings:
        """The constructor's arguments, as scikit-learn asks for them."""
        params = {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}
        return params | ({"symmetric": None} if self._found_symmetric else {})

    def _build(self, **params: Any) -> Self:
        return type(self)(**params)

    def set_params(self, **params: object) -> Self:
        """Changes some of the constructor's arguments. The model is then unfitted."""
        for name in params:
            check_choice(name, "each parameter", self.get_params())
        self.__dict__ = vars(self._build(**self.get_params() | params))
        return self

    def __sklearn_clone__(self) -> Self:
        return self._build(**copy.deepcopy(self.get_params()))

    def _asks_for_matching(self) -> bool | None:
        """``None`` leaves it to the tuples."""
        return False

    def _understand(self, task: Task, read: Resolved, extra: Mapping | None) -> Task:
        return task

    def _fit(self, task: Task) -> tuple[Any, Settings]:
        """Returns the state, which for most models is a scorer, and the settings."""
        raise NotImplementedError

    def _remember(self, task: Task, given: Relation) -> None:
        """Keeps what later calls need of a fit's arguments."""

    @public
    def fit(
        self,
        graphs: "Graphs | NamedGraphs",
        train_index: "Index | NamedTuples | None" = None,
        val_index: "Index | NamedTuples | None" = None,
        mode: int | str | None = None,
        *,
        edge_type: EdgeType | None = None,
        edge_weight: str | None = "auto",
        node_types: Sequence[str] | None = None,
        ids: Mapping[str, Ids] | None = None,
        labels: Numbers | ColumnName | None = None,
        values: Numbers | ColumnName | None = None,
        weights: Numbers | ColumnName | None = None,
        val_labels: Numbers | ColumnName | None = None,
        val_values: Numbers | ColumnName | None = None,
        columns: Mapping[str, ColumnName] | None = None,
        threshold: str | None = None,
        relations: str | None = None,
        related: "RelatedTables | None" = None,
        times: "Times | None" = None,
        extra: "Mapping[str, Extra] | None" = None,
        horizon: Any = None,
        context: Any = None,
    ) -> Self:
        """Fits the model, and returns it.

        Args:
            graphs: A list with an entry for each mode, a mapping from names to entries, or a
                ``HeteroData``; or a ``Data`` or a ``TemporalData``, whose edges are the tuples.
                An entry is a graph (a ``Data``, a networkx graph or a sparse
                matrix), a dense similarity matrix, a ``Data`` with only features ``x``, a node
                count for a type without a graph, or a list of these. With a frame of tuples,
                it may also be a data frame, a file, or ``None`` for no graph.
            train_index: The known tuples: ``[J, N]``, or a data frame or a file with a column of
                ids for each graph. Without them, the edges of a ``Data``, or those of
                ``edge_type``, are the tuples.
            mode: The graph whose nodes you will rank, by position or name. Without it, scores also
                compare across queries, as link prediction needs.
            labels: For ``TOP``: 1 for each true tuple, and 0 for each that is known to be false.
                This and the next three may name a column of the frame, or an edge attribute.
            values: For ``TOP``: a measurement of each tuple. Scores are then in its units.
            weights: For ``TOP``: how much each tuple counts.
            times: For ``TOP``: when each tuple happened, as numbers or datetimes. The model then
                learns what happens next, and a repeated tuple is a new event.
            horizon: With times: a length of time, as ``"7D"`` for dates. The model then gives the
                probability that a tuple has an event within that time after a query's.
            context: For ``TOP``: the names of further columns or edge attributes that are known of
                each row, and of each query too. For an index, a frame or an array ``[N, C]``.
            val_index: Tuples like those that will be asked about, on which to choose settings
                and heads. They are never trained on. Without them, some training tuples are held
                out to choose, and the model is refitted on all.
            edge_type: The edges of a ``HeteroData`` to predict. Its two ends are the modes,
                and ``TOP`` follows paths through the other edge types.
            node_types: The name of each mode's entry. A name may repeat.
            ids: The id of each node by node type, to keep with the model.
            edge_weight: The attribute that holds the weights of PyG edges, or ``None`` to ignore
                them. By default ``edge_weight``, ``weight`` or a one-column ``edge_attr``.
            val_labels: The labels of ``val_index``.
            val_values: The values of ``val_index``.
            columns: The frame's column for each graph, where its header does not tell.
            threshold: Which of a frame's values are true, as ``"<100"``. It makes them labels.
            relations: The edge attribute of a ``Data`` that holds each edge's relation, as
                ``"edge_type"``. The modes are then head, relation and tail. With two graphs that
                are to be matched, each has its own relations there.
            related: For ``TOP``: data frames or files of other relations, in a list or by name.
                Each has two columns of ids, headed by their node types, and may have a time, a
                weight and a relation. A type that is no mode is only walked through.
            extra: For ``TOP``: your own evidence, by name. Each is a
                :class:`~tgp_top.terms.Function`, a :class:`~tgp_top.terms.Dot` or a
                :class:`~tgp_top.terms.Trained`.
        """
        known: dict[str, Any] = {
            "labels": labels,
            "values": values,
            "weights": weights,
            "context": context,
        }
        known |= {"val_labels": val_labels, "val_values": val_values, "times": times}
        stated = None if self._found_symmetric else self.symmetric
        given = Relation(cast(Graphs, graphs), cast(Index, train_index), node_types, stated, known)
        given = given._replace(matching=self._asks_for_matching())
        how: Any = {"edge_type": edge_type, "edge_weight": edge_weight, "relations": relations}
        roles = Roles(columns, threshold=threshold)
        read = read_fit(given, val_index, ids, roles, related=related, **how)
        found = read.relation
        weighed = weights is not None or found.edge_type is None or train_index is not None
        further: Any = {k: x for k, x in found.columns.items() if k != "weights" or weighed}
        further |= {"related": related, "extra": extra or None}
        refused = [name for name, value in further.items() if value is not None]
        if refused and not self._learns_from_columns:
            raise ValueError(
                f"{type(self).__name__} learns from true tuples alone, and takes no {refused[0]}"
            )
        if isinstance(mode, str):
            mode = Vocabulary({}, found.node_types or (), read.conventions).mode(mode)
        task = make_task(
            found.graphs,
            cast(Index, found.tuples),
            read.val_index,
            mode,
            found.node_types,
            found.symmetric,
            self.seed,
            self.device,
            _from_origin(read),
            found.related,
            val_names_nodes=read.val_names_nodes,
            matching=found.matching,
        )
        task = self._understand(with_question(task, horizon, read.conventions), read, extra)
        self._state, self.settings = self._fit(task)
        self._extra = dict(task.extra)
        self.symmetric = task.symmetric
        self._found_symmetric = stated is None and bool(task.symmetric)
        own_ids = cast(dict[str, list[str]] | None, read.ids)
        self._describe([nodes.name for nodes in task.nodes], task.sizes, own_ids, task.train)
        self._conventions = read.conventions
        self.notes = read.notes
        self._notes_of_fit = len(read.notes)
        self._remember(task, found)
        return self

    def _task(self, graphs: Any, rows: Tensor, columns: Mapping, related: Related) -> Task:
        """That of a refit to other rows or graphs."""
        task = make_task(
            graphs,
            rows,
            mode=self._state.training.mode,
            node_types=self.node_types,
            symmetric=self.symmetric,
            seed=self.seed,
            device=self._device,
            columns=columns,
            related=related,
            matching=self.settings.get("matching"),
        )
        mean, deviation = self._state.training.units  # The head's scale rests on them.
        effort = effort_of(self.settings)
        task = replace(task, rows=task.rows or self._state.training.context)
        return replace(task, extra=self._extra, effort=effort, units=(mean, deviation))

    def _measures(self, scores: Tensor) -> dict[str, Tensor]:
        """What a prediction says of tuples with these scores."""
        return {"score": scores}

    def _measures_of(
        self, index: Tensor, scores: Tensor, interval: float | None
    ) -> dict[str, Tensor]:
        ends = (
            {} if interval is None else bounds(self, index, scores, check_interval(self, interval))
        )
        return self._measures(scores) | ends

    def _with_history(self, *given: Any) -> Iterable[tuple[Self, Any, Any]]:
        raise ValueError(f"{type(self).__name__} takes no history")

    @public
    def predict(
        self,
        queries: "Query | None" = None,
        top: int = 10,
        candidates: "Query | None" = None,
        exclude: "Query | None" = None,
        *,
        missing: Literal["error", "skip"] = "error",
        times: "Times | None" = None,
        context: Any = None,
        repeats: bool | None = None,
        history: "Index | NamedTuples | None" = None,
        interval: float | None = None,
    ) -> "DataFrame":
        """Answers by id, with a column for each graph, ``score`` and any ``probability``.

        A row that names every graph is scored. Any other gets its best completions among the
        unknown tuples. The answers keep the order of the rows.

        Args:
            queries: A frame, or a mapping such as ``{"drug": "D00002"}``. Without any, the best
                tuples overall are returned.
            top: How many completions a row gets.
            candidates: The ids that may complete a row: a list, or one for each graph's name. In
                a table of tuples, each row has its own.
            exclude: A frame or a list of tuples that may not be returned, or a list of such ids.
            missing: What to do with an id in a table that the model does not have.
            times: As in :meth:`score`, or a column of the queries: by default, that of the fit.
                The answers then have that column too.
            context: As in :meth:`score`. The answers have its columns too.
            repeats: As in :meth:`recommend`.
            history: For ``TOP``: tuples that only this call sees, such as sessions or carts, with
                the columns of the fit's. Their nodes may be new, and a query sees only the rows of
                its own node. Without times, those are one basket, just before the query.
            interval: After a fit to values, adds the columns ``low`` and ``high``, between which
                this share of the true values lie.
        """
        self._require_fit()
        if history is not None:
            import pandas as pd

            how: Any = {"missing": missing, "repeats": repeats, "interval": interval}
            parts = self._with_history(history, queries, missing, times, context)
            frames = []
            for model, own, at in parts:
                listed, barred = (about(model, own, x) for x in (candidates, exclude))
                frames.append(model.predict(own, top, listed, barred, times=at, **how))
            return pd.concat(frames, ignore_index=True)
        names = Vocabulary.of(self)
        top = check_count(top, "top")
        check_choice(missing, "missing", ("error", "skip"))
        index, at = to_queries(
            names, {} if queries is None else queries, missing, times=times, context=context
        )
        allowed = to_candidates(names, index, candidates, missing)
        excluded = to_excluded(names, index, exclude)
        restrictions = Restrictions.of(self, allowed, excluded, check_repeats(repeats))
        warn_if_cold(self, names, index)
        scores, found, owners = answer(self, index, top, restrictions, at)
        warn_if_exhausted(index, len(scores), "repeats=True")
        measures = self._measures_of(found, scores, interval)
        columns = {name: x.cpu().double().numpy() for name, x in measures.items()}
        asked = {} if at is None else as_columns(at[owners.tolist()], names.conventions)
        return names.frame(found.tolist(), **(asked | columns))

    def save(self, path: FilePath) -> None:
        """Writes the model to one file. An existing file is replaced whole or not at all."""
        self._require_fit()
        tree = convert(self, MODEL, loading=False)
        state = convert(self._state, self._schema, loading=False)
        write_model({"model": type(self).__name__, **tree, "state": state}, path)

    @classmethod
    @public
    def load(
        cls,
        path: FilePath,
        *,
        device: Device = None,
        mmap: bool = False,
        extra: "Mapping[str, Extra] | None" = None,
    ) -> Self:
        """Reads a model that :meth:`save` wrote. No code from the file is run.

        Args:
            path: The file.
            device: Where to put the model; on the CPU by default.
            mmap: On the CPU, leaves the tensors in the file, where all processes share them.
            extra: Each ``Function`` and ``Trained`` of the fit again, since a file holds no code. A
                ``Trained`` is then trained again; a ``Function`` in its place is not.

        Raises:
            ValueError: The file is truncated, altered, of another kind or of a newer format.
        """
        model = cls(device=device)
        tree = read_model(path, model.device, mmap=mmap)
        try:
            if tree["model"] != cls.__name__:
                raise ValueError(f"{path} holds a {tree['model']} model, not a {cls.__name__}")
            stored = convert(tree, MODEL, loading=True)
            model.seed = stored.seed
            model.settings = stored.settings
            model._conventions = stored._conventions
            model.symmetric = stored.symmetric and tuple(stored.symmetric)
            model._describe(stored.node_types, stored.sizes, stored.ids, stored.known)
            model._extra = stored._extra
            shared = SimpleNamespace(**vars(stored), extra=model._extra)
            model._state = convert(tree["state"], model._schema, loading=True, model=shared)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{path} is damaged: a part is missing or wrong ({error})") from None
        model._extra |= given_again(model, extra, model.sizes, model.ids)
        missing = [title for title, each in model._extra.items() if each is None]
        if missing:
            raise ValueError(
                f"{path} was fitted with the function {missing[0]!r}, and a file holds no code. "
                f"Give it again, in Python: TOP.load(path, extra={{{missing[0]!r}: ...}})"
            )
        if extra:  # It is checked now, and trained before an update could change its tuples.
            model._usual_score(model.known[:, :1])
        return model

    def __repr__(self) -> str:
        settings = getattr(self, "settings", {})
        return f"{type(self).__name__}({', '.join(f'{k}={v!r}' for k, v in settings.items())})"
