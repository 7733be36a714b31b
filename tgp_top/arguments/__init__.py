"""The arguments of every call, read in one way: graphs, tuples and lists of ids."""

from tgp_top.arguments.attributes import positions_of, pyg_objects
from tgp_top.arguments.context import as_columns, check_context, encoded, in_context
from tgp_top.arguments.fit_arguments import read_fit, read_relation, values_of
from tgp_top.arguments.forms import are_node_numbers, as_one_tuple, has_ids, is_read
from tgp_top.arguments.matching import clues_in, with_clues
from tgp_top.arguments.named import Resolved, graph_file, resolve
from tgp_top.arguments.node_ids import as_ids, entries_of, parts_of
from tgp_top.arguments.queries import (
    OPEN,
    Candidates,
    as_frame_of,
    is_flat,
    mode_of,
    one_query,
    open_modes,
    split_candidates,
    to_candidates,
    to_excluded,
    to_index,
    to_queries,
)
from tgp_top.arguments.related_tables import merged, read_tables, replaced
from tgp_top.arguments.tuples import in_one_form, read_named, with_new_ids
