"""What each of JAX's primitives does to the entries of its arrays. Every interpreter asks here.

A primitive belongs to one family at most. One that is in none is treated with the most caution.
"""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each output entry is some input entry.
IDENTITIES = names("device_put layout_constraint name optimization_barrier sharding_constraint")
COPIES = names("copy pvary")
RESHAPES = names("broadcast_in_dim reshape squeeze transpose")
CUTS = names("rev slice")
SPLITS = names("split unstack")
JOINS = names("concatenate stack")
PICKS = names("dynamic_slice gather")  # by an index that is an input
MOVES = RESHAPES | CUTS | SPLITS | JOINS

# Each output entry follows from the same entry of the inputs.
CASTS = names("convert_element_type")
ARITHMETIC = names("add add_any div mul neg sub")
FUNCTIONS = names(
    """acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf
    erf_inv erfc exp exp2 expm1 igamma igammac integer_pow lgamma log log1p log2 logistic
    one_minus_square polygamma pow rsqrt sin sinh sqrt square tan tanh"""
)
RARE_FUNCTIONS = names("regularized_incomplete_beta zeta")
COMPLEX_PARTS = names("complex conj imag real")
PIECEWISE_LINEAR = names("abs clamp max min")
COMPARISONS = names("eq ge gt le lt ne")
ROUNDINGS = names("ceil floor round")
LOGIC = names("and not or")

# Each output entry follows from a line or a window of the input.
SMOOTH_REDUCTIONS = names("reduce_prod reduce_sum")
EXTREMES = names("reduce_max reduce_min")
LOGICAL_REDUCTIONS = names("reduce_and reduce_or")
PLACES_OF_EXTREMES = names("argmax argmin")
REDUCTIONS = SMOOTH_REDUCTIONS | EXTREMES | LOGICAL_REDUCTIONS | PLACES_OF_EXTREMES
RUNNING = names("cumlogsumexp cummax cummin cumprod cumsum")
POOLS = names("reduce_window_max reduce_window_min reduce_window_sum")

# Each runs one jaxpr, once.
CALLS = names("checkpoint closed_call jit remat2")
CUSTOM_CALLS = names("custom_jvp_call custom_vjp_call")

# Each has a derivative of 0, wherever it has one. `sign` is meant for real numbers.
FLAT = ROUNDINGS | {"sign", "stop_gradient"}
