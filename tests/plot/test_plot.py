"""`jg.plot`: what each figure shows, for a problem whose solution is known."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein.plot._plane import convex_hull, plane_of

START, SOLUTION, OPTIMUM = np.array([-2.0, 0.5]), np.array([1.0, 1.0]), 2.0


def fun(x):
    return jnp.sum(jnp.abs(x - 2))


def disc(x):
    return {"$disc$": x @ x - 2}


@pytest.fixture(scope="module")
def result():
    return jg.minimize(fun, START, ineq=disc, history=True)


@pytest.fixture
def batch(result):
    lanes = jax.tree.map(lambda a: jnp.stack([a] * 4), result)
    return lanes._replace(
        fun=jnp.array([5.0, 0.0, 3.0, np.nan]),
        violation=jnp.array([0.0, 1.0, 0.0, 0.0]),
        status=jnp.array(
            [jg.Status.KKT, jg.Status.INFEASIBLE, jg.Status.KKT, jg.Status.NOT_FINITE]
        ),
    )


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    yield pyplot
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def labelled(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def test_convergence_shows_the_violation_and_then_the_excess(result, pyplot):
    ax = jg.plot.convergence(result, optimum=OPTIMUM)
    curves = labelled(ax)
    assert ax.get_yscale() == "log"
    assert curves["violation"].get_xydata()[0].tolist() == [1, 2.25]
    excess = curves["f − optimum"].get_ydata()
    assert np.isnan(excess[0])
    assert np.nanmin(excess) < 1e-6


def test_convergence_draws_every_lane_and_survives_a_run_without_steps(result, batch, pyplot):
    assert len(jg.plot.convergence(batch).lines) == 2 * 4
    still = jax.tree.map(lambda a: a[-1:], result.history)
    assert not jg.plot.convergence(result._replace(history=still)).lines


def test_landscape_shades_the_infeasible_set_and_draws_the_path(result, pyplot):
    ax = pyplot.subplots()[1]
    limits = ((-3, 3), (-2, 2))
    assert jg.plot.landscape(result, fun, ineq=disc, bounds=(-1, None), limits=limits, ax=ax) is ax
    drawn = labelled(ax)
    np.testing.assert_allclose(drawn["path"].get_xydata()[[0, -1]], [START, SOLUTION], atol=1e-4)
    np.testing.assert_allclose(drawn["KKT"].get_xydata(), [SOLUTION], atol=1e-4)
    contours, _, boundary = ax.collections
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        assert np.median(np.abs(np.abs(path.vertices - 2).sum(axis=1) - level)) < 1e-6
    edge = boundary.get_paths()[0].vertices
    excess = np.maximum(np.sum(edge**2, axis=1) - 2, np.max(-1 - edge, axis=1))
    np.testing.assert_allclose(excess, 0, atol=0.03)

    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1, :, 0]

    def shade(point):
        column, row = ax.transData.transform(point).astype(int)
        return np.median(pixels[row - 5 : row + 5, column - 5 : column + 5])

    assert shade((0.3, -0.7)) == 255
    assert shade((2.5, -1.5)) == shade((-1.2, -0.3)) < 230


def test_landscape_of_a_batch_and_of_an_equality(result, batch, pyplot):
    assert "INFEASIBLE" in labelled(jg.plot.landscape(batch, fun))
    ax = jg.plot.landscape(result._replace(history=None), fun, eq=lambda x: x[0] - x[1] ** 2)
    curve = ax.collections[-1].get_paths()[0].vertices
    np.testing.assert_allclose(curve[:, 0], curve[:, 1] ** 2, atol=1e-3)


def test_certificate_shows_gradients_that_surround_the_origin(result, pyplot):
    drawn = labelled(jg.plot.certificate(result))
    for name, gradient in (("objective", -1), (r"ineq['\$disc\$']", 2)):
        np.testing.assert_allclose(np.asarray(drawn[name].get_offsets()), gradient, atol=1e-4)
    np.testing.assert_allclose(drawn["ζ"].get_xydata(), 0, atol=1e-5)


@pytest.mark.parametrize("size", [1, 3, 50])
def test_certificate_in_any_dimension_shows_a_gap_at_its_true_length(result, pyplot, size):
    # The hull of e₁, ..., eₙ is nearest the origin at its centre, 1/√n away.
    witnesses = {"gradients": np.eye(size), "weights": np.full(size, 1 / size)}
    certificate = result.certificate._replace(**witnesses, rows=np.full(size, -1))
    ax = jg.plot.certificate(result._replace(x=np.zeros(size), certificate=certificate))
    np.testing.assert_allclose(labelled(ax)["ζ"].get_xydata(), [[size**-0.5, 0]], atol=1e-12)
    np.testing.assert_allclose(labelled(ax)["hull"].get_xy()[:, 0], size**-0.5)


def test_outcomes_rank_the_feasible_lanes_first(batch, pyplot):
    drawn = labelled(jg.plot.outcomes(batch))
    assert drawn.keys() == {"KKT (2)", "INFEASIBLE (1)", "NOT_FINITE (1)"}
    assert drawn["KKT (2)"].get_xydata().tolist() == [[2, 5], [1, 3]]
    assert drawn["INFEASIBLE (1)"].get_xydata().tolist() == [[3, 0]]


def test_the_hull_agrees_with_qhull():
    spatial = pytest.importorskip("scipy.spatial")
    for seed in range(10):
        points = np.random.default_rng(seed).standard_normal((12, 2))
        expected = points[spatial.ConvexHull(points).vertices]
        first = np.argmin(expected[:, 0])
        np.testing.assert_array_equal(convex_hull(points), np.roll(expected, -first, axis=0))


def test_gradients_that_lie_in_a_plane_keep_their_lengths():
    gradients = np.array([[1.0, 2, 0, 2], [0, -1, 3, 1], [-1, -1, -3, -3]])
    points = gradients @ plane_of(gradients, np.zeros(4))
    np.testing.assert_allclose(points @ points.T, gradients @ gradients.T, atol=1e-12)


def test_bad_input_is_explained(result, batch):
    unused = result.certificate._replace(weights=0 * result.certificate.weights)
    for call, words in [
        (lambda: jg.plot.convergence(result._replace(history=None)), "history=True"),
        (lambda: jg.plot.landscape(result._replace(x=np.zeros(3)), fun), "two variables"),
        (lambda: jg.plot.landscape(result, fun, limits=(0, 1)), "`limits` must be"),
        (lambda: jg.plot.certificate(batch), "single solve"),
        (lambda: jg.plot.certificate(result._replace(certificate=unused)), "no witnesses"),
        (lambda: jax.jit(jg.plot.outcomes)(batch), "outside `jit`"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="must be from `minimize`, `sweep` or `fit`"):
        jg.plot.outcomes(result.history)


def test_a_missing_matplotlib_is_explained(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        jg.plot.convergence(result)


@pytest.mark.slow
def test_importing_the_package_imports_neither_matplotlib_nor_tqdm():
    script = "import sys, jaxgoldstein; print({'matplotlib', 'tqdm'} & set(sys.modules))"
    root = Path(jg.__file__).parent.parent
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root).strip() == b"set()"
