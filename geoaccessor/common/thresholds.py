"""The data sizes at which the library switches from one method of computation to another.

The manual has the same list as a table, in the guide to large data, and a test compares the two. A
size counts the values of the largest replicate, unless its comment says otherwise. Sizes that
change only the speed, such as those of chunks, stay beside the code that uses them.
"""

# This counts all the rows. With so few, 95% intervals that take the covariance as known cover the
# truth less than 93% of the time. The summary then has a note on this, and shows intervals for the
# trend's coefficients that allow for the uncertainty of the covariance.
FEW_ROWS_UP_TO = 100
# Up to this size a factorisation is so quick that every starting value is tried on all the rows,
# and a model with nothing to estimate is evaluated on the data at once. For larger data, the search
# starts from a pilot sample.
SMALL_UP_TO = 450
# The covariance of two areas is a sum over many pairs of nodes. The likelihood of samples that are
# averages is therefore approximated from nearest neighbours above this smaller size.
EXACT_FIT_OF_AREAS_UP_TO = 1_200
# This counts distinct places. One dense system for those places serves any number of rows at them,
# and costs about as much as the largest exact fit.
FEW_PLACES_UP_TO = 2_000
# If there are too many rows for an exact fit, `predictors=` estimates its parameters from this
# many rows.
PREDICTORS_LEARN_FROM = 2_000
# The cost of an exact fit grows with the cube of the number of rows, and is a few seconds at this
# size. Above it, the likelihood and simulations use nearest neighbours, and `auto=True` validates
# models by predicting into gaps cut out of the data.
EXACT_FIT_UP_TO = 3_000
# One factorisation of this size takes a few seconds. Up to it, maps do not pool any rows, and
# exact algebra replaces a nearest-neighbour likelihood that proves poor. Above it, the rows that
# are far from a target are pooled.
EXACT_MAP_UP_TO = 6_000
# Above this size the tolerance of pooled kriging is relaxed. Otherwise the few targets that need
# larger systems would take most of the time.
STRICT_POOLING_UP_TO = 15_000
# From this size on, `auto=True` fits its candidates to a subset of about half this many rows.
CANDIDATES_ON_A_PART_FROM = 20_000
# From this size on, most steps of the optimiser use a subset of the rows.
SEARCH_ON_A_PART_FROM = 30_000
# One matrix of this many rows takes 13 GB, and an exact fit holds five such matrices. Exact algebra
# is refused for more rows.
EXACT_POSSIBLE_UP_TO = 40_000
# Up to this size, a fit whose nearest-neighbour approximation proves poor is repeated with twice as
# many neighbours. The second fit takes five times as long, which would be minutes for larger data.
MORE_NEIGHBORS_IF_NEEDED_UP_TO = 100_000
# This counts the nodes of samples that are averages. A fit adds nodes up to this number, at which
# one covariance matrix takes about a second, or up to 20 for each average if that is more.
NODES_UP_TO = 12_000
# This counts pairs of rows. A variogram of more pairs takes minutes and looks no different, so it
# uses a random subset of the rows.
VARIOGRAM_PAIRS_UP_TO = 6_000_000_000
