"""The constants of the method of multipliers around an optax optimiser."""

STAGE_LENGTH = 100  # several times the memory of the usual momentum, 0.9
STAGES_PER_ROUND = 50
WARM_UP = 10  # steps before stillness counts, since a schedule may start from a rate of zero

# The factor on the optimiser's updates
GROWTH = 2  # after a stage that gained, and in which the merit seldom rose
MOST_RISES = STAGE_LENGTH // 10
CUT = 0.3  # after one that gained nothing
DIVERGENCE = 1e3  # times the merit's size: a larger rise is treated as a NaN is
DIVERGENCE_CUT = 4

# The penalty and the margin, in the constraints' units
LEAST_CURVATURE = 10  # times that of a quadratic that has f's gradient
MAX_RHO = 1e4  # a stiffer penalty would make any useful learning rate unstable
MOST_MARGIN = 0.01
MARGIN_CUT = 5  # after a stage that had a feasible point
