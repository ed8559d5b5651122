"""Evaluation in chunks, and the search for empty groups. Plain JAX gives the expected values."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

from jaxgoldstein._jax.jaxprs import all_equations
from jaxgoldstein._training.rows.chunks import with_errors
from jaxgoldstein._training.rows.groups import with_presence
from jaxgoldstein._training.rows.passes import Passes
from jaxgoldstein._training.rows.program import read_program

ROWS, WIDTH = 103, 40  # no chunk divides the rows
RNG = np.random.default_rng(0)
WEIGHTS = RNG.normal(size=(6, WIDTH))
DATA = {"x": RNG.normal(size=(ROWS, 6)), "group": np.sort(RNG.choice(3, ROWS, p=[0.6, 0.3, 0.1]))}


def in_chunks(function, params, data, most_rows):
    evaluate = with_errors(function, params, data, most_rows)
    return lambda params: evaluate(params)[0]


def hidden(w, d):
    return jax.nn.relu(d["x"] @ w)


def scores(w, d):
    return jnp.tanh(hidden(w, d).mean(axis=1))


def members(d):
    return jax.nn.one_hot(d["group"], 3)


def guarded_means(w, d):
    return (scores(w, d)[:, None] * members(d)).sum(0) / jnp.maximum(members(d).sum(0), 1)


def recurrent(w, d):
    def cell(state, column):
        return jnp.tanh(state * w[:1] + column[:, None]), None

    return lax.scan(cell, hidden(w, d), d["x"].T)[0].mean()


def convolution(w, d):
    maps = lax.conv(d["x"].reshape(-1, 1, 2, 3), w[:4].T.reshape(WIDTH, 1, 2, 2), (1, 1), "SAME")
    return lax.reduce_window(maps, 0.0, lax.add, (1, 1, 2, 1), (1, 1, 1, 1), "VALID").var()


def tokens(w, d):
    embedded = w[(jnp.abs(d["x"]) * 2).astype(int) % 6]
    weights = jax.nn.softmax(jnp.einsum("rtd,rsd->rts", embedded, embedded))
    return jnp.mean((weights @ embedded).reshape(-1, WIDTH) @ w.T)


STREAMED = {
    "group means": guarded_means,
    "where": lambda w, d: jnp.mean(scores(w, d), where=d["group"] == 2),
    "centred": lambda w, d: members(d).T @ (scores(w, d) - scores(w, d).mean()),
    "segments": lambda w, d: jax.ops.segment_sum(scores(w, d), d["group"], 3),
    "labels": lambda w, d: optax.softmax_cross_entropy_with_integer_labels(
        hidden(w, d), d["group"]
    ).mean(),
    "own entries": lambda w, d: hidden(w, d)[jnp.arange(len(d["x"])), d["group"]].mean(),
    "any": lambda w, d: jnp.any(hidden(w, d) > 7, axis=0) * w[0],
    "covariance": lambda w, d: hidden(w, d).T @ hidden(w, d) / len(d["x"]),
    "extremes": lambda w, d: jnp.max(hidden(w, d)) - jnp.min(-1 - hidden(w, d)[:, 1:5]),
    "normalised": lambda w, d: jnp.mean(jax.nn.standardize(hidden(w, d), axis=0) ** 3),
    "quantile": lambda w, d: jnp.quantile(scores(w, d), 0.9),
    "neighbours": lambda w, d: jnp.sum(jnp.diff(scores(w, d)) * jnp.cumsum(scores(w, d))[1:]),
    "by position": lambda w, d: scores(w, d)[::-1] @ np.arange(len(d["x"]), dtype=float),
    "each row": scores,
    "recurrent": recurrent,
    "convolution": convolution,
    "tokens": tokens,
}
WHOLE = {
    "pairs": lambda w, d: jnp.mean(jnp.tanh(hidden(w, d) @ hidden(w, d).T / 100)),
    "scan over rows": lambda w, d: lax.scan(lambda a, h: (a / 2 + h, a), w[0], hidden(w, d))[
        1
    ].sum(),
    "others' entries": lambda w, d: hidden(w, d)[jnp.arange(len(d["x"])) // 2, d["group"]].sum(),
    "folded": lambda w, d: jnp.sum(hidden(w, d).reshape(WIDTH, -1)[0]),
    "inner count": lambda w, d: jax.checkpoint(lambda h: h / len(h))(hidden(w, d)).sum(),
    "fixed length": lambda w, d: scores(w, d) @ DATA["x"][:, 0],
}


@pytest.mark.parametrize("name", STREAMED | WHOLE)
def test_chunks_give_the_value_on_all_rows(name):
    function = (STREAMED | WHOLE)[name]
    chunked = in_chunks(lambda w, d, key: function(w, d), WEIGHTS, DATA, 16)
    found, expected = jax.jit(lambda w: (chunked(w), function(w, DATA)))(WEIGHTS)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", STREAMED)
def test_no_array_holds_the_activations_of_all_rows(name):
    chunked = in_chunks(lambda w, d, key: STREAMED[name](w, d), WEIGHTS, DATA, 4)
    jaxpr = jax.make_jaxpr(jax.grad(lambda w: jnp.sum(chunked(w))))(WEIGHTS)
    sizes = [atom.aval.size for eqn in all_equations(jaxpr) for atom in eqn.outvars]
    assert max(sizes) < ROWS * WIDTH


def test_chunks_give_the_gradient_on_all_rows():
    def gaps(w, d, key=None):
        return jnp.sum(STREAMED["centred"](w, d) ** 2)

    found = jax.jit(jax.grad(in_chunks(gaps, WEIGHTS, DATA, 16)))(WEIGHTS)
    np.testing.assert_allclose(found, jax.jit(jax.grad(gaps))(WEIGHTS, DATA), atol=1e-10)


@pytest.mark.parametrize("term", [0.15, 0.35, 0.9, np.inf])
def test_many_chunks_add_up_without_drift(term):
    ones, term = np.ones(2**18 + 1, np.float32), np.float32(term)
    chunked = in_chunks(lambda w, d, key: jnp.sum(w * d), term, ones, 8)
    # The compensation must survive the optimisations that this folder turns off.
    options = {"xla_backend_optimization_level": 3}
    value, slope = jax.jit(jax.value_and_grad(chunked), compiler_options=options)(term)
    assert value == pytest.approx(float(term) * ones.size, rel=4e-7)
    assert slope == ones.size


@pytest.mark.parametrize(("cap", "is_open"), [(1 + 1e-15, True), (1 + 1e-9, False)])
def test_clipping_at_zero_does_not_hide_the_rounding_of_a_sum(cap, is_open):
    def clipped(w, d, key):
        return jax.nn.relu(jnp.mean(w * d) - cap)

    value, error = jax.jit(with_errors(clipped, 1.0, np.ones(ROWS), 16))(1.0)
    assert (value, error > 0) == (0, is_open)


def test_a_scatter_counts_what_it_adds_to_once():
    def tally(w, d, key=None):
        return w[0, :3].at[d["group"]].add(scores(w, d))

    found = jax.jit(in_chunks(tally, WEIGHTS, DATA, 16))(WEIGHTS)
    np.testing.assert_allclose(found, jax.jit(tally)(WEIGHTS, DATA))


def by_guard(w, d):
    counts = members(d).sum(0)
    return jnp.where(counts > 0, scores(w, d) @ members(d) / jnp.where(counts > 0, counts, 1), 0)


MEANS = {
    "maximum": guarded_means,
    "plain": lambda w, d: scores(w, d) @ members(d) / members(d).sum(0),
    "epsilon": lambda w, d: scores(w, d) @ members(d) / (members(d).sum(0) + 1e-8),
    "where": lambda w, d: jnp.stack([scores(w, d).mean(where=d["group"] == i) for i in range(3)]),
    "guard": by_guard,
    "weights": lambda w, d: scores(w, d) @ (members(d) / jnp.clip(members(d).sum(0)[None], 1)),
    "segments": lambda w, d: (
        jax.ops.segment_sum(scores(w, d), d["group"], 3)
        / jnp.maximum(jnp.bincount(d["group"], length=3), 1)
    ),
    "gap": lambda w, d: jnp.abs(guarded_means(w, d) - scores(w, d).mean()),
    "no loss": lambda w, d: jax.nn.relu(guarded_means(w, d) - 5),
}


@pytest.mark.parametrize("name", MEANS)
def test_a_mean_over_no_rows_is_noticed_and_spoils_no_gradient(name):
    @jax.jit
    def look(batch):
        evaluate = with_presence(lambda w, d, key: MEANS[name](w, d) - 0.1, WEIGHTS, batch, None)
        _, pull_back, present = jax.vjp(evaluate, WEIGHTS, has_aux=True)
        return present, pull_back(present.astype(float))[0]

    for groups, expected in (([0, 1, 2], [1, 1, 1]), ([0, 2, 2], [1, 0, 1])):
        present, gradient = look({"x": DATA["x"][:3], "group": np.array(groups)})
        np.testing.assert_array_equal(present, expected)
        assert np.all(np.isfinite(gradient))


NEEDS_ALL_ROWS = {"quantile", "neighbours", "by position", "each row", *WHOLE}
BATCHES = [(a, jax.tree.map(lambda x, a=a: x[a : a + 34], DATA)) for a in range(0, ROWS, 34)]


def passes_of(name):
    return Passes(lambda w, d, key: (STREAMED | WHOLE)[name](w, d), WEIGHTS, DATA, 34)


@pytest.mark.parametrize("name", sorted(STREAMED.keys() - NEEDS_ALL_ROWS))
def test_passes_over_batches_give_the_value_and_gradient_on_all_rows(name):
    """The last batch has one row."""
    passes = passes_of(name)

    @jax.jit
    def both(w):
        sums = []
        for totals in passes.no_totals():
            for start, batch in BATCHES:
                totals = passes.including(w, sums, totals, batch, jnp.int32(start))
            sums.append([total.corrected() for total in totals])
        value = passes.outputs(w, sums)[0]
        of_w, of_sums = passes.first_cotangents(w, sums, value)
        while sums:
            for start, batch in BATCHES:
                given = (w, sums, (of_w, of_sums), batch, jnp.int32(start))
                of_w, of_sums = passes.cotangents_including(*given)
            sums, of_sums = sums[:-1], of_sums[:-1]
        expected, pull_back = jax.vjp(lambda w: STREAMED[name](w, DATA), w)
        return (value, expected), (of_w, pull_back(expected)[0])

    for found, expected in both(WEIGHTS):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", sorted(NEEDS_ALL_ROWS))
def test_passes_refuse_what_needs_all_rows_at_once(name):
    with pytest.raises(ValueError, match="batch by batch"):
        passes_of(name)


def test_a_network_that_two_functions_call_is_run_once():
    program = read_program(lambda w, d, _: (scores(w, d), hidden(w, d)), WEIGHTS, DATA, None, 4)
    names = [operation.name for operation in program.operations]
    assert (names.count("dot_general"), names.count("custom_jvp_call")) == (1, 1)


def test_equal_values_with_other_derivatives_are_not_merged():
    def step_with_slope(slope):
        function = jax.custom_jvp(jnp.floor)
        function.defjvps(lambda tangent, *_: slope * tangent)
        return function

    def both(w, d, key):
        return jnp.stack([step_with_slope(slope)(w) for slope in (1.0, 1 + 1e-12)])

    slopes = jax.jacfwd(lambda w: with_presence(both, 0.5, DATA, None)(w)[0])(0.5)
    np.testing.assert_array_equal(slopes, [1, 1 + 1e-12])


def test_a_rule_that_training_does_not_need_may_raise():
    rounded = jax.custom_jvp(lambda a: jnp.round(a))
    rounded.defjvp(lambda *_: 1 / 0)
    evaluate = with_presence(lambda w, d, key: w * rounded(d["x"]).sum(), 1.0, DATA, None)
    assert jax.grad(lambda w: evaluate(w)[0])(1.0) == DATA["x"].round().sum()
