"""Every number that decides which model a problem gets, how much effort, or which way to answer.

None is a time, so a seed gives the same model on any machine. *Work* is counted in the
multiply-adds of a sparse matrix with a dense block, of which a core does about five billion a
second. Constants of one formula, such as a step size or a kernel's power, stand with that formula.
"""

# Holding out

#: Fewer tuples than this leave too few to hold out: the fit keeps its starting settings.
FEWEST_TO_HOLD_OUT = 12
#: The share of the tuples on which a convex fit's settings are chosen.
TUNING_SHARE = 0.25
#: Validation looks at no more queries than give this many scores, within these limits.
VALIDATION_CELLS, VALIDATION_QUERIES = 2**23, (64, 2000)
#: A head learns from tuples that are held out in this many folds.
FOLDS = 10
