"""The constants of the barrier method on BFGS, each with its source or its reason.

NW stands for Nocedal and Wright, Numerical Optimization (2006). A length is a multiple of the whole
step, and a distance of the variables' sizes. A power is of the rounding unit.
"""

# Which metric
MAX_DENSE_SIZE = 1024
MAX_DENSE_WORK = 1e7  # constraints × n², the cost of their known curvature in one iteration
MEMORY = 10  # pairs, within NW's range of 3 to 20
MAX_LIMITED_ROWS = 4  # each row with known curvature costs a pass through the pairs
EVALS_PER_VARIABLE = 100  # between two searches

# The first merit and metric of a stage
FIRST_DEPTH = 0.01  # how far inside its bounds x begins, as in Ipopt
FIRST_BARRIER = 0.1  # the barrier's total weight, over f's scale
FIRST_STEP = 0.3
RESTORING_STEP = 10.0  # the most that Gauss-Newton's step may be
MARGIN = 0.03  # of an inequality's reach: how far inside restoration aims
RESTORING_BARRIER = 0.01  # of the margin's square, so that the bounds hardly hinder it
FIRST_PENALTY = 10.0  # over f's scale, where a penalty alone holds a constraint
OUTGROWN = 30.0  # times the largest size, beyond which the sizes are measured anew
WARM_DISTANCE = 1e-2  # at which a nearby problem's solution is taken to be
UNFIT_LENGTH = 100.0  # a longer step shows that an inherited metric belongs to other kinks
EQ_CEILING = 100.0  # times its first size: the most that an equality may borrow
EQ_LIMIT = 10.0  # times an equality's tolerance: the most by which a new iterate may miss it

# The funnel, in the equalities' own units
FUNNEL_CUT = 0.3  # after each lost stage
FUNNEL_ENTRY = 0.3  # restoration ends within this share of it
WIDE_FUNNEL = 10.0  # for a penalty alone, which must stray further than linearised steps do

# The line search
CURVATURE = 0.9  # Wolfe's c₂ (NW, section 3.1)
MAX_TRIALS = 40
MAX_EXTRAPOLATIONS = 30  # then the step is taken, since f may be linear for ever
QUICK_EXTRAPOLATION = 3  # trials, after which lengths grow fourfold and no longer twofold
NARROW_BRACKET = 0.7  # short/long, from which the slope is not waited for
SHORTEST_GUESS = 0.02
INTERPOLATION = (0.02, 0.8)  # of the last length: safeguards on the cubic's minimiser (NW, 3.5)
BOUNDARY_STEP = (1e-3, 0.9)  # the same for a trial outside the domain
TO_BOUNDARY = 0.99  # τ in the fraction-to-the-boundary rule (NW, 19.9)
CURVED_TO_BOUNDARY = 0.995  # the same for a corrected step, which a straight one must not reach
MERIT_ULPS = 4  # by which a step may rise

# The metric
DAMPING = 0.2  # Powell's (NW, procedure 18.2)
MOST_GROWTH = 10.0  # of the inverse Hessian in one step, by self-scaling
LEAST_SHARE = 1e-4  # of the decrement: with less, the known curvature has set the step
LEAST_ROW = 0.01  # a row that adds less to the curvature along it is not worth n² operations
FORGETTING = 0.9  # a limited memory's diagonal reflects about the last ten steps
PRIOR = 0.01  # the weight that the old diagonal has in each new step
FLAT = 1e-3  # of the expected curvature: a step with less lies on a linear piece
FLAT_CURVATURE = 0.1  # which it is then given, so that the next is ten times as long

# The barrier parameter
CUT = 10.0
FAST_CUT = 100.0  # where Newton's method converges, and in restoration
WHOLE_STEP = 0.9
CENTRALITY = (0.01, 100.0)  # multiplier × slack stays within these multiples of μ (Ipopt's κ_Σ)
FLOOR_POWER = 0.75  # of f's scale: μ at the last level
ROUNDING_ULPS = 20  # a gain of one is then negligible, and the least μ is two
MAX_LEVELS = 40
CONVERGED_LINES = 3  # in a row that predict no gain. Just past a kink, one says too little.
STALLED_LINES = 20  # without a gain, and two more for each direction that the metric must learn
EQ_ACCURACY = 0.1  # of their tolerance: how closely the last level meets the equalities
PENALTY_GROWTH = (2, 8)  # where the equalities' violation has fallen enough, and where not
ENOUGH_FALL = 5.0  # in one level, which cuts μ by twice as much

# What the outer loop is told
SETTLED_VIOLATION = 100.0  # times the tolerance: x is then near a solution, and not running away
OUTLOOK_FADING = (0.03, 0.7)  # after a whole step; after another, which may lie just past a kink

# Linearised equalities
MOST_MULTIPLIER_STEP = 1e3  # relative to ν and to f's slope
SUSPECT_MULTIPLIER = 10.0  # relative to f's slope: a larger ν may be fighting the barrier
PENALTY_POWER = 0.625  # the model's penalty leaves ν the rest of the digits
FASTEST_UNIT_CUT = 0.3

# Restarts
MAX_PERTURBATIONS = 6
FIRST_PERTURBATION = 0.01
PERTURBATION_GROWTH = 0.3  # added for each one after it
PINCH = 10.0  # times an equality's tolerance: an inequality this near, and no nearer, has no room
ROUGH = 1e-3  # a certificate's radius, over the true sizes, at which the stage is run again
RESTART_BARRIER = 1e-3  # of the last round's gain
LEAST_RESTART_BARRIER = 100.0  # times f's scale and the default tolerance
