"""The constants of Newton's method. μ and damping are relative to `Units.natural`.

WB stands for Wächter and Biegler. A power is of the rounding unit, so that it suits any precision.
"""

# Units
STALE, MAX_AGE = 0.1, 4  # how far x may move, in its sizes, and for how many iterations
SETTLED = 1e-3  # of f's scale: an error below which x's own size can be believed
MEMORY = 0.8  # f's scale falls no faster, since at a smooth minimum its gradient vanishes
OUTGROWN = 3  # times the largest size, beyond which the sizes are guessed anew
LEAST_DIGITS = 1e-3  # of a kink's width: a z near 0 has digits to spare, but is not chased for ever

# Starting
FIRST_BARRIER = 0.3  # μ, at which the barrier is about as strong as f
FIRST_DEPTH = 0.01  # of a slack's size: how far inside its bounds x begins (WB's κ₁)
FIRST_DAMPING = 1e-2  # a first step without curvature is then no longer than LONGEST_STEP
WARM_BARRIER = 1e-3  # μ for a start that is taken to be within about 1% of the solution
WARM_DEPTH = 1e-3
MAX_RETURNS = 2  # to the outer loop's iterate, when the method ended at a worse point

# The barrier parameter
SLOWEST_CUT = 0.25  # the next gap is at most this share of the error (WB's κ_μ)
FASTEST_CUT = 0.01  # so that one lucky step cannot take x off the central path
CUT_POWER = 1.5  # the cut is the last fall in the error to this power (WB's θ_μ)
LEAST_GAP = 0.1  # of the rest of the error. With less, steps would jam at the bounds.
FASTEST_RISE = 10.0
BLOCKED_STEP = 0.25  # a step towards feasibility that slacks cut shorter than this raises μ
BLOCKED_RISE = 3.0
MOST_BARRIER = 1.0  # with more, the barrier would outweigh f
LAST_CUT = 1e-5  # for the last step, which is to land on the active bounds and kinks

# Stopping
FINEST = (1e-3, 0.2)  # of the gap that a certificate allows. Each digit costs under one step.
SPARE = 10  # the other errors are brought this far below what the search will ask
BALANCE = 1e-2  # the most that the gradient may be of the terms that cancel in it
BALANCE_POWER = 0.75  # but no less of f's scale than this is asked
RESIDUAL_ULPS = 4  # of a constraint's terms: a smaller residual is no error

# Slacks and their multipliers
CENTRALITY = (0.1, 1e4)  # multiplier × slack stays within these multiples of μ (WB's κ_Σ)
BARRIER_REACH = 10.0  # in a slack's sizes: where its barrier has faded out
FAR = 1e6  # in its sizes: a slack beyond this is as good as infinite
MARGIN_ULPS = 16  # of an inequality's terms: how far inside to aim
ROOM_SHARE = 1 / 3  # of the finest gap: what the inequalities keep as slack for the last step
SLACK_ULPS = 4  # of a variable: the barrier holds it at least this far from its bound

# Constraints that leave no interior
MULTIPLIER_REACH = 10.0  # a multiplier worth so many times f's scale has its inequality relaxed
MAX_NEAR_MISSES = 3  # Newton's method would have got inside by then
MOST_PRESSURE = 2  # times its blur: the most by which a large multiplier relaxes a row
NEAR_MISS = 0.25  # of an equality's tolerance
IMPLIED = 4  # times the equalities' residual: an inequality that is nearer may follow from them
PROXIMAL = 1e-8  # an equality's compliance over μ. It limits a free multiplier to about 1e4.

# Kinks
WIDEST_SMOOTHING = 0.1  # of a kink's width
LEAST_WEIGHT = 0.1  # of the mean in its array: no kink is smoothed as if it weighed less
KINK_CENTRALITY = 0.3  # a slope's room is at least this share of what the central path gives
CONCAVE_CURVATURE = 0.3  # a concave kink resists with this share of a convex one's curvature
CLEAR_NORM = 100.0  # times its τ: a longer norm curves as its sign says
CONCAVE_SMOOTHING = 0.01  # of a convex maximum's: it must still tell which entries are tied
STIFFEST_POWER = 0.7  # the cap on a kink's curvature leaves the other terms 30% of the digits
MOST_LEVEL = 1e3  # times the kinks' terms that are in play: the most of |f| that sets that cap
NEAR_KINK = 100  # times z's rounding: further off, rounding limits τ less and less
BLUR = 4  # times τ·√(τ·curvature): how far a step may take a smoothed kink from the true one
SPECTRAL_POWER = 0.25  # of μ: a spectrum has no barrier, so its smoothing must narrow slowly
CLEAR_POWER = 0.45  # a z further than this from its kink, in widths, is clear of it

# Newton's equations
LEAST_DAMPING = 1e-5  # of the error, as in Levenberg and Marquardt's method
GRADIENT_ULPS = 100  # of f's scale: a shorter gradient is not one that damping has left
DAMPING_DECAY = 0.1  # after a whole step (Marquardt's)
DAMPING_GROWTH = 8.0  # after a failed factor (WB's κ_w⁺)
FAST_DAMPING_GROWTH = 30.0  # after three
MAX_CORRECTIONS = 25
ROUNDING_ULPS = 4  # added to a preconditioner's diagonal
INNER_COMPLIANCE_POWER = 0.75  # the least compliance of a row in a factor, which loses those digits
OUTER_COMPLIANCE_POWER = 0.875  # of one in a Schur complement, which loses none
ESTIMATED_COMPLIANCE_POWER = 0.3  # of one that conjugate gradients must handle by themselves
PIVOT_POWER = 0.375  # the least diagonal that a Schur complement may divide by
FORCING = 0.1  # the share of a residual that conjugate gradients may leave
MAX_PRODUCTS_IN_STEP = 2000
MAX_FACTORED_PRODUCTS = 100  # with a good factor, more would only chase rounding
REFINEMENT_RATE = 0.7  # refinement stops once a round leaves more than this share
MAX_REFINEMENTS = 4

# The line search
TO_BOUNDARY = 0.995  # WB's τ
PROJECTION = 8.0  # the first trial may be so many times longer than the slacks allow
PROJECTION_CUT = 0.35
PROJECTED_SLACK = 0.05  # the share of a slack that such a trial keeps
LONGEST_STEP = 100.0  # in the variables' sizes
STEP_GROWTH = 10.0  # but a step may always be so many times the last
ARMIJO = 1e-4  # the usual share of the slope (Nocedal and Wright, section 3.1)
SWITCHING = 0.1  # θ alone can justify a step if it is worth this share of the predicted decrease
FUNNEL = 10.0  # times the first θ
SLACK_RESET = 0.5  # with this share of its predicted slack, an inequality is not violated
MAX_TRIALS = 20
MERIT_ULPS = 10  # of the merit's terms
CUTS = (0.5, 0.25)  # of the length, in the first few trials and after them
GENTLE_TRIALS = 4
OVERSHOOT_DAMPING = 0.3  # after two cuts, damping gets this share of the model's curvature
OVERSHOOT_GROWTH = 3.0  # and grows at least this much
FAILURE_DAMPING = 1000.0  # times more, after a search that found nothing

# Restoration
SHORT_STEP, MAX_SHORT_STEPS = 1e-2, 8  # so many such lengths in a row show that steps are blocked
NEARER = 0.9  # θ has stalled if it does not fall to this share
MAX_STALLS = 10
MOST_WEIGHTED_VIOLATION = 100.0  # times f's scale. More suggests that nothing is feasible.
RESTORED = 0.1  # restoration ends at this share of θ

# Giving up
SECOND_OPINION = 4  # after so many idle iterations the search is asked: the rest may be rounding
LAST_OPINION = 16  # after so many it is asked even if ζ is long
MAX_IDLE = 100  # iterations that do not halve the error
MAX_FAILURES = 5  # line searches in a row
MAX_ITERATIONS = 2000
MAX_PRODUCTS = 200_000
AIM_CUT = 30.0  # how much more accuracy to seek when the search is not satisfied
