"""`explain`, `verbose`, and answers that lie exactly on their kinks and bounds."""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._jax.kernels import call

NEWTON = jg.Method(jg.searches.slopes(), jg.accelerators.newton())


def halved(x):
    return jax.lax.while_loop(lambda y: jnp.sum(y * y) > 1, lambda y: y / 2, x).sum()


def test_explain_names_the_method_the_kinks_and_the_pattern():
    def fun(x):
        return jnp.sum(x**2) + jnp.abs(jnp.diff(x, 2)).sum()

    text, line = jg.explain(fun, jnp.zeros(400), ineq=jnp.sum), fun.__code__.co_firstlineno + 1
    assert "accelerators.newton()" in text
    assert "BFGS" not in text.upper()
    assert f"398 of two pieces at test_seeing.py:{line}" in text
    assert "a band of width 2" in text
    assert repr(text) == text
    assert "barrier_bfgs" in jg.explain(fun, jnp.zeros(4))
    assert "searches.rand()" in jg.explain(fun, jnp.zeros(400), method="rand")


def test_explain_says_what_was_not_read_and_where():
    def fun(x):
        return jnp.median(x)

    text = jg.explain(fun, jnp.zeros(40))
    assert f"test_seeing.py:{fun.__code__.co_firstlineno + 1}: it has no multiplier" in text
    assert "if that cannot finish, accelerators.barrier_bfgs()" in text
    text = jg.explain(halved, jnp.zeros(40))
    assert f"`while` at test_seeing.py:{halved.__code__.co_firstlineno + 1}" in text
    assert "newton()" not in text
    assert "jg.explain" in jg.Status.STALLED.message


def test_newtons_method_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="`while` test_seeing"):
        jg.minimize(halved, jnp.ones(3), method=NEWTON)
    with pytest.raises(ValueError, match="needs the multipliers"):
        jg.Method(jg.searches.slopes(), jg.accelerators.barrier_bfgs())


def lasso(x, centre):
    return jnp.sum((x - centre) ** 2) / 2 + jnp.abs(x[:-1]).sum() + jnp.abs(3 * (x[-1] - 0.7))


CENTRE = np.array([3.0, 0.5, -0.2, -9.0, 0.1, 1.5])


@pytest.mark.parametrize("method", ["auto", NEWTON], ids=["bfgs", "newton"])
def test_exact_zeros_and_a_line_for_each_iteration(method, capsys):
    options = {"bounds": (-1.3, None), "method": method}
    result = jg.minimize(lasso, jnp.zeros(6), (CENTRE,), **options, verbose=True)
    assert result.success
    np.testing.assert_allclose(result.x[0], 2, rtol=1e-6)
    np.testing.assert_array_equal(result.x[1:], [0, 0, -1.3, 0, 0.7])

    *lines, last = capsys.readouterr().out.splitlines()
    assert lines[0].split()[:4] == ["iter", "evals", "objective", "violation"]
    assert ("mu" in lines[0]) == (method is NEWTON)
    rows = [line.split() for line in lines if "iter" not in line]
    assert [int(row[0]) for row in rows] == list(range(1, len(rows) + 1))
    np.testing.assert_allclose(float(rows[-1][2]), result.fun, rtol=1e-7)
    assert last == f"KKT: objective {result.fun:.9e} after {result.num_evals} evaluations"


@pytest.mark.slow
def test_the_log_under_jit_and_vmap_for_a_papers_method(capsys):
    def solve(x):
        return jg.minimize(jnp.abs, x, method="bisect", delta=0.1, verbose=True).num_steps

    steps = jax.jit(jax.vmap(solve))(jnp.array([0.35, 0.75]))
    jax.effects_barrier()
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith("KKT") for line in lines) == 2
    assert sum(line.split()[0].isdigit() for line in lines) == steps.sum() >= 10


@pytest.mark.parametrize(
    ("options", "error"),
    [({"verbose": 2}, TypeError), ({"verbose": True, "progress": True}, ValueError)],
)
def test_bad_requests_for_a_log(options, error):
    with pytest.raises(error, match="verbose"):
        jg.minimize(jnp.abs, 1.0, **options)


def test_a_lost_pattern_is_blamed_on_the_users_line():
    def fun(x, places):
        return jnp.abs(jnp.diff(x[places])).sum()

    report = str(jg.explain(fun, jnp.zeros(5000), (jnp.arange(5000),)))
    assert f"`gather` at test_seeing.py:{fun.__code__.co_firstlineno + 1} " in report


def test_newtons_method_serves_the_bundle_search_too():
    """Soft thresholding moves each entry towards its kink, by that kink's slope."""
    method = jg.Method(jg.searches.bundle(), jg.accelerators.newton())
    result = jg.minimize(lasso, jnp.ones(6), (CENTRE,), method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [2, 0, 0, -8, 0, 0.7], atol=1e-5)
    assert jg.verify(result, lasso, (CENTRE,)).ok


def test_explain_says_when_kernels_are_off_for_an_untried_release(monkeypatch):
    monkeypatch.delenv("JAXGOLDSTEIN_KERNELS", raising=False)
    monkeypatch.setattr(call, "TRIED_VERSIONS", {jax.__version__, jaxlib.__version__})
    assert "not been tried" not in jg.explain(jnp.sum, jnp.zeros(3))
    monkeypatch.setattr(call, "TRIED_VERSIONS", set())
    is_said = "have not been tried on JAX" in jg.explain(jnp.sum, jnp.zeros(3))
    assert is_said == (jax.default_backend() == "cpu")
