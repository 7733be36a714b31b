"""The numbers that decide which default model a problem gets, with what effort, and how it answers.

None is a time, so a seed gives the same model on any machine. *Work* is counted in the
multiply-adds of a sparse matrix with a dense block, of which a core does about five billion a
second. Constants of one formula, such as a step size or a kernel's power, stand with that formula.
"""

#: What each effort multiplies counts by: a head's rows and folds, and the search for rules.
#: Its root multiplies the length of a shortlist.
EFFORTS = {"low": 0.2, "medium": 1.0, "high": 5.0}
#: The kernels that a low effort goes without.
COSTLY_FAMILIES = {"filter", "chained", "reverse"}

# Graphs from features

#: Features of up to this many nodes give a dense similarity, and of more a graph of neighbours.
DENSE_SIMILARITY_NODES = 4096
#: Those neighbours are exact up to this many nodes, and come from an approximate index above.
EXACT_NEIGHBOR_NODES = 2**15
#: Above this many pairs of nodes that share a sparse feature, each looks by only so many of them.
SPARSE_NEIGHBOR_PAIRS = 2e9
HEAVIEST_FEATURES = 24

# Holding out

#: Fewer tuples than this leave too few to hold out: the fit keeps its starting settings.
FEWEST_TO_HOLD_OUT = 12
#: The share of the tuples on which a convex fit's settings are chosen.
TUNING_SHARE = 0.25
#: Validation looks at no more queries than give this many scores, within these limits.
VALIDATION_CELLS = 2**23
VALIDATION_QUERIES = (64, 2000)
#: A user's model is trained without so many folds, and the head then learns from those alone.
FOLDS_OF_A_TRAINING = 3
#: Cross-fitting holds tuples out in the first number of folds, and nodes in the second.
FOLDS = 10
NODE_FOLDS = 5

# Ways to compute terms

#: The candidates of a query that a head scores, beyond those that are asked for.
SHORTLIST = 200
#: The share of a shortlist that goes to the nodes with the most tuples; with labels or values, to
#: those with the best mean.
POPULAR_SHARE = 1 / 16
WELL_RATED_SHARE = 1 / 2
#: With fewer tuples than this, dense blocks serve any query that costs at most this work. So a
#: small problem needs no compiler.
TUPLES_TO_COMPILE = 100_000
CHEAP_QUERY = 1e6
#: Up to the first work, sparse vectors must then be so many times cheaper.
WORTH_COMPILING = 5e6, 4
#: Dense blocks also serve a query that wants more than this share of its fibre.
DENSE_SHARE = 0.5
#: The work of one entry of a sparse vector.
ENTRY_WORK = 20
#: That of a tuple which a block looks up, with an allowance for queries of busy nodes.
LOOKUP_WORK = 300
#: The queries on which local work is counted, and the most entries that one may take.
TRIALS = 16
MOST_ENTRIES = 2**21
#: A term that reaches more entries than this picks a shortlist roughly, under this tolerance.
FEW_ENTRIES = 2**14
ROUGH_TOLERANCE = 5e-4
#: It has no say if, of so many of its best nodes, the other terms reach this share.
ALREADY_PROPOSED = 20, 0.95
#: Nearest neighbours take a compiled loop from this many pairs of tuples that share a context.
PAIRS_TO_COMPILE = 1e7

# Kernels of the bank

#: A kernel that inverts a dense matrix is built for at most this many nodes.
DENSE_KERNEL_NODES = 6000
#: Slices with fewer tuples a node fall into many components, whose singular vectors are arbitrary.
BAND_DEGREE = 2
#: From this many tuples on, a head can tell further kinds of neighbour apart.
MANY_TUPLES = 20_000
#: With fewer links a node, ``refilled`` has too little to regress on.
REFILLED_DEGREE = 8
#: A family of kernels may take this work, and so much for each tuple, to build in all folds.
BUILD_WORK = 1.5e10
BUILD_WORK_PER_TUPLE = 2.5e5
MOST_BUILD_WORK = 2e11
#: For that count, folds are taken to run until they have held out this many tuples.
USUAL_HELD_OUT = 30_000
#: A term stays only if its exact values on a shortlist take at most this work. Walks between the
#: two nodes of a link get more, as nothing else tells far pairs apart.
TERM_WORK = 1e6
PAIR_TERM_WORK = 4e6
#: With more modes than this, terms that act along two modes at once would be too many.
MOST_PAIRED_MODES = 4

# Learned features

#: The features that are read, which are the most frequent.
LEARNED_COLUMNS = 2**13
#: The principal components of each mode's features, and the most that a bilinear form has.
FEATURE_COMPONENTS = 128
FEATURE_RANK = 32
#: Dense vectors propose candidates among at most this many nodes.
MOST_COMPARED_NODES = 2**16

# Matching

#: The candidates of each node, and the matched nodes two steps away that describe it.
MATCH_CANDIDATES = 16
MATCH_SURROUNDINGS = 48
#: What more pairs of nodes than this have in common proposes none of them.
MATCH_CROWD = 9e4
#: This share of the known pairs, and at most so many, are held out to weigh the agreements.
MATCH_HELD_OUT = 0.2, 1000
#: The most rounds without those pairs, and again with them. They stop sooner, once the sure pairs
#: grow by less than this share.
MATCH_ROUNDS = 12
MATCH_GROWTH = 0.005

# Dense tables of three modes

#: A table is dense with so many tuples, if they are this many for each pair of its largest modes.
DENSE_TABLE = 2000, 0.2
#: From this many tuples on, only a regression along each mode is worth its work there.
LARGE_TABLE = 2**19
#: The ranks of its factorisations.
TABLE_RANKS = (16, 64)

# Typed paths. An entry is an edge that a walk follows, or a node that it reaches.

#: A knowledge graph of more entities than this gets no kernels of its tuples. They would take most
#: of a query's time, and add little to the paths.
KERNEL_ENTITIES = 2000
#: A node's edges of one relation are not walked, either way, if they are more than this.
HUB_EDGES = 2**13
#: A node with more traits than this is passed over when traits are compared.
BUSIEST = 4096
#: A rule has up to the first number of steps if the paths between a tuple's two nodes take at most
#: the first number of entries, and then up to the second while they take at most the second.
PATH_STEPS = (3, 6)
JOIN_ENTRIES = (2.5e5, 3e4)
#: The search for rules takes this many entries, so many more for each tuple, and at most so many,
#: of which one relation gets up to a tenth.
SEARCH_ENTRIES = 4e7, 1.2e4, 3e9
#: For one relation it looks at no more than so many tuples, and tries so many rules.
RULE_TUPLES = 8192
CANDIDATE_RULES = 400
#: Each is tried on so many queries, or until it has had between these numbers of entries.
RULE_TRIALS = 256
TRIAL_ENTRIES = (2e3, 3e4)
#: Rules that rest on this many tuples each have not learned any single one, and serve all folds.
TUPLES_PER_SHARED_RULE = 50
#: A rule's share in what all explain is at least this part of its share in the entries below.
LEAST_RULE_YIELD = 0.05
#: A relation's rules take this many entries from both ends together. Beyond those, a rule may take
#: the second number times the square of its share in what all explain.
PATH_ENTRIES = 2.4e5
STRONG_PATH_ENTRIES = 4e6
#: Where all related tables join the same two types as the tuples, they are only counted if they
#: have more edges than this. Paths would then take three times as long for little.
WALKED_BESIDE = 2**19

# Time

#: A new snapshot of the bank is taken after this share more events, or after this many.
SNAPSHOT_STEP = 1 / 8, 2000
#: This share of a head's queries read the snapshot before their own. A stream of few times would
#: otherwise show it only fresh ones.
STALE_SHARE = 0.3
#: A few last events are strays after a silence of this share of the span: in a fit, and in an
#: update, where a pause is less of a surprise.
STRAY_SPANS = 0.1, 1.0
#: The snapshots that a model keeps once they are built.
KEPT_SNAPSHOTS = 4
#: The nodes of each type that a snapshot has beyond those that it knows.
SPARE_NODES = 2
#: The latest events are listed apart from the others: at least so many, and up to this many times
#: the root of all.
UNSETTLED_EVENTS = 1024
UNSETTLED_PER_ROOT = 32
#: The latest events through which walks of two steps go, and by which a shortlist tells what is
#: popular.
WALKED_EVENTS = 8192
POPULAR_EVENTS = 2048
#: A snapshot embeds the busiest answer nodes of its latest events, in so many dimensions.
EMBEDDED_NODES = 2**16
EMBEDDED_EVENTS = 2**20
EMBEDDING_RANK = 128
#: The latest events from which a fit learns which relations follow each other.
SEQUEL_EVENTS = 2**17
#: For each query at an event's own time, a head gets this share of one about the time to come,
#: or half of it with labels or values. Those are asked at so many times in a fold, and look at most
#: so many events ahead.
OPEN_SHARE = 1 / 3
CUTS = 16
MOST_AHEAD = 2**16
#: Where a source has so many events at one time on average, a head gets up to this share of queries
#: that complete such a basket. With labels or values, as many see the related tables up to their
#: time, but not the latest events.
BASKET_SIZE = 1.5
FURTHER_SHARE = 1 / 4

# The head

#: With fewer tuples between node types, a head that seems to win mostly does so by chance.
FEWEST_BETWEEN_TYPES = 400
#: The length of a training query's shortlist; its negatives from that, and from the whole mode.
NEGATIVES = {"ranking": (2048, 96, 32), "pairs": (1024, 24, 16), "time": (512, 96, 24)}
#: The held-out answers of one query that become rows.
MOST_ANSWERS = 32
#: A linear head gets more rows while they could lower its held-out loss by this much a tuple, or
#: by this share.
EXCESS_LOSS = 0.011
EXCESS_SHARE = 0.04
#: Fewer validation tuples of old nodes than this choose nothing about a head but whether it stays.
FEWEST_TO_SELECT = 200
#: One family of terms replaces all if their precision plus AUC is then at most this much lower.
SLIGHT_GAP = 0.005
#: They judge the head for new nodes only if they have this share of the new nodes.
ASKED_SHARE = 0.25
#: A network is tried from this many held-out tuples on.
FEWEST_FOR_NETWORK = 1000
#: Under a softmax, the loss of fewer queries than this is too noisy to stop a network by.
FEWEST_RANKED_QUERIES = 3000
#: A head starts with the fewest of these queries that have a held-out answer. It gets at most as
#: many as this work allows, with so much more for each known tuple.
QUERIES = (1000, 16_000)
ROW_WORK = 3e10
ROW_WORK_PER_TUPLE = 3e5
#: It gets no more once they have this many held-out tuples, or this many times the root of all.
#: A tuple with a label or a value brings no negatives, and counts as half.
MOST_HELD_OUT = 36_000
HELD_OUT_PER_ROOT = 40
#: Once its first rows have this many, a term is left out unless it lowers the loss of each by
#: so much for each unit of a query's work. Beside its own, any term causes the head this work.
FEWEST_FOR_TRIAL = 500
LEAST_GAIN_PER_WORK = 5e-9
COLUMN_WORK = 3e4
#: The head for new nodes gets as many queries as this work allows, within these limits.
FIRST_WORK = 2e9
NEW_NODE_QUERIES = (400, 1000)
#: The work of refitting the convex fit in the folds that a head starts with, and in all.
REFIT_WORK = 5e9, 4e10

# The convex fit

#: The spectral route is taken up to these cells and nodes of one graph, and up to this many cells
#: times nodes, which is the work of one iteration. A head refits it, and so gives it up sooner:
#: about where it would take longer than the filter route.
SPECTRAL_CELLS = 2**21
SPECTRAL_NODES = 4096
SPECTRAL_WORK = 6e9
SPECTRAL_WORK_UNDER_HEAD = 8e8
#: Under a head, the work of its search for settings.
SEARCH_WORK = 2e10
#: The regression route has dense kernels up to this many cells times nodes, and nodes of one graph.
REGRESSION_WORK = 1e9
REGRESSION_NODES = 4096
#: Within those, latent factors replace the kernels if they do better on held-out tuples. They do so
#: untried if there is no graph, and at least so many tuples fill less than this share of the cells.
FEWEST_FOR_FACTORS = 20_000
SPARSE_TABLE = 0.1
#: A pair of modes gets so many factors times the root of its tuples a node, within these limits.
#: So their covariances take memory in proportion to the tuples.
FACTORS_PER_ROOT = 3
FACTORS = (4, 32)
#: Under a head, the filter route is left out if a query of it would take more work than this.
CONVEX_QUERY_WORK = 4e6
#: The filter route searches for ``reach`` and ``neighbors`` up to this many stored entries. Above,
#: each attempt would multiply the time of a fit, on a sample too small to tell settings apart.
SEARCHED_ENTRIES = 2**21
#: It chooses among at most this many products of kernels.
MOST_PRODUCTS = 256
#: It does so on as many tuples as this many stored entries allow, within these limits.
SELECTION_ENTRIES = 2**30
SELECTION_TUPLES = (64, 2048)
#: A head makes up for a rougher choice, so before one it takes this share of them.
SELECTION_UNDER_HEAD = 0.3
#: From this many nodes on it tries sparse vectors, for as many tuples as this work allows.
FEWEST_NODES_TO_SELECT_LOCALLY = 2**14
LOCAL_SELECTION_WORK = 1e10

# Answering

#: Where exact terms cost too much, ``recommend`` starts at this tolerance and may go down to that.
TOLERANCE = 1e-4
LEAST_TOLERANCE = 2e-8
#: It stops when a tenth of the tolerance keeps this share of the trial queries' top ten.
AGREEMENT = 0.95
#: Exact terms are too expensive above this work for a query: a head's, and a convex fit's.
EXACT_QUERY_WORK = 5e7
EXACT_CONVEX_WORK = 5e6
#: A head scores every candidate if there are at most this many cells, or shortlists to a mode.
WHOLE_CELLS = 2**23
WHOLE_SHORTLISTS = 4
#: A model keeps a table of all scores once a call takes this work and this share of the table's,
#: if the table takes at most this share of the memory.
TABLE_WORK = 5e9
TABLE_SHARE = 0.4
TABLE_MEMORY = 1 / 16
#: The work of a head for each feature of each cell.
HEAD_WORK = 25
