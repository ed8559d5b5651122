"""The constants of the default search. Its tolerances are in `_core/stationarity.py`."""

# Trials
REACH = 0.95  # of δ, so that rounding and the jitter leave a witness inside the ball
JITTER = 0.05  # times ζ's relative length, so that it never undoes the direction
CUT = 0.5  # a gradient v is admitted if ⟨v, ζ̂⟩ < CUT·‖ζ‖, as in Algorithm 3
DESCENT = 0.25  # Lemma 1's C
LEAST_DRIFT = 1e-3  # of an equality along the step, times ζ's relative length
BOUND_ULPS = 100  # a smaller push against a bound is the direction's rounding

# Radius
WIDENING = (3, 10)  # of the default δ, after one round that gained nothing, and after more
NARROWING = 30  # of the default δ, while the witnesses' errors leave too much of f unseen

# Verdicts
CLEAR_GAIN = 20  # times the rounding of f: a step that overrules a certificate
FADED_POWER = 0.6  # of the rounding unit: a constraint's gradient has vanished beside its first
MINOR = 100  # such a gradient does not matter if f's part in ζ is so many times its own
MAX_NULL_STEPS = 12  # halvings of one segment, after which rounding is the likelier cause
ITERATIONS_PER_SLOT, SPARE_ITERATIONS = 20, 100  # witnesses come and go before the hull settles
