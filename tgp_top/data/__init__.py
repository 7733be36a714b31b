"""Graphs, tuples, the task of a fit, and what it holds out."""

from tgp_top.data.checking import make_task, weight_unit, with_question
from tgp_top.data.graphs.adjacency import Adjacency, Contexts
from tgp_top.data.graphs.convert import (
    as_numbers,
    checked_adjacency,
    is_dense,
    to_adjacency,
    to_similarity,
    to_weights,
)
from tgp_top.data.graphs.edges import (
    WEIGHT_NAMES,
    as_edges,
    as_records,
    as_tuples,
    context_names,
    edge_masks,
    edges_in,
    has_edges,
    is_reverse,
    matrix_name,
    triples_in,
    weight_name,
    with_weights,
)
from tgp_top.data.graphs.features import (
    Features,
    as_array,
    cosines,
    is_table,
    to_unit_features,
    unit_rows,
    with_rows,
)
from tgp_top.data.graphs.largest_products import arrays_of, largest_products, row_pieces
from tgp_top.data.graphs.neighbors import (
    check_neighbors,
    fading_graph,
    feature_graph,
    nearest,
    nearest_by_features,
    neighbor_count,
    prune,
    similarity_graph,
)
from tgp_top.data.graphs.node_sets import (
    KNN_RELATION,
    PAPER_NEIGHBORS,
    Clues,
    NodeSet,
    count_nodes,
    joins_graphs,
    merge,
    own_graphs,
    select_types,
    to_node_sets,
)
from tgp_top.data.graphs.overlap import pair_keys
from tgp_top.data.graphs.related import EdgeSet, Related, contained_kinds
from tgp_top.data.graphs.relation import TRIPLE, Relation, find_edge_type, relation_of
from tgp_top.data.graphs.side_information import TIME_NAMES, shared_neighbors, time_name
from tgp_top.data.hold_outs import (
    HOLD_OUTS,
    Nodes,
    Pairs,
    as_fitted,
    askable,
    check_hold_outs,
    effort_of,
    folds,
    for_tuning,
    hold_out,
    lesson_of,
    row_folds,
)
from tgp_top.data.leaks import overlapping_pairs, without_relation, without_tuples
from tgp_top.data.memorised import without_memorised
from tgp_top.data.schema import (
    ADJACENCY,
    EDGES,
    EVENTS,
    NODE_SET,
    PAIR,
    RELATED,
    Record,
    Schema,
    Stored,
    convert,
)
from tgp_top.data.task import Kind, Task
from tgp_top.data.tuples.check import (
    as_index,
    can_read,
    check_index,
    check_mode,
    check_symmetric,
    graph_label,
    guard_index,
    sizes_with,
)
from tgp_top.data.tuples.events import Clock, Events, as_moments, most_strays
from tgp_top.data.tuples.mirrors import facts, mirror_copies
from tgp_top.data.tuples.observations import (
    Observations,
    Scale,
    as_events,
    check_classes,
    check_column,
    check_kind,
    distinct,
    warn_if_skewed,
)
from tgp_top.data.tuples.queries import (
    Excluded,
    KnownTuples,
    NodePopularity,
    Queries,
    as_rows,
    top_candidates,
)
from tgp_top.data.tuples.sets import (
    Answers,
    TupleSet,
    all_queries,
    count_common,
    expand_ranges,
    mirror,
    places_in_runs,
    queries_of,
    sample_unknown,
    swap,
    unravel,
)
from tgp_top.data.tuples.split import cuts_in_time, split_tuples
from tgp_top.data.unnamed_nodes import has_any, named_by_tuples, unnamed
