"""A result as text and as HTML. The results are made up, so that every figure is known."""

from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgoldstein as jg
from jaxgoldstein._output.result import Multipliers


def made_up(status=jg.Status.KKT, *, ineq=None, lower=None, **fields):
    figures = map(np.float64, (1e-6, 1e-5, 2e-7, 4e-7, 3e-6, 0.5))
    witnesses = (np.zeros((4, 2)), np.zeros((4, 2)), np.zeros(4), np.zeros(4, int), np.zeros(0))
    result = jg.Result(
        x={"a": np.array([1.5, -2.0])},
        fun=np.float64(0.25),
        status=np.int32(status),
        violation=np.float64(0),
        multipliers=Multipliers(ineq, None, lower, None),
        certificate=jg.Certificate(*figures, *witnesses),
        num_evals=np.int32(1234),
        num_steps=np.int32(1),
        aux=None,
        history=None,
        state=(),
    )
    return result._replace(**fields)


def stacked(*results):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def tables(result):
    """The text of each cell. Parsing also shows that the markup is well formed."""
    root = ElementTree.fromstring(result._repr_html_())
    return [[["".join(cell.itertext()) for cell in row] for row in table] for table in root]


def test_a_success_in_full():
    ineq = {"budget": np.float64(0.5), "walls": np.array([[0, 0], [3.0, 0]])}
    result = made_up(ineq=ineq, lower={"a": np.array([0, 1.25])})
    assert repr(result).splitlines() == [
        "status       KKT",
        "fun          0.25",
        "x            [1.5, -2]",
        "certificate  delta 1e-06, residual 2e-07, kkt_residual 4e-07, eta 3e-06",
        "multipliers  ineq['walls'][1, 0] = 3, lower['a'][1] = 1.25, ineq['budget'] = 0.5",
        "work         1,234 evaluations, 1 step",
    ]
    assert tables(result)[1] == [
        ["active constraint", "multiplier"],
        ["ineq['walls'][1, 0]", "3"],
        ["lower['a'][1]", "1.25"],
        ["ineq['budget']", "0.5"],
    ]


@pytest.mark.parametrize("status", list(jg.Status))
def test_every_status_comes_with_its_advice(status):
    result = made_up(status)
    assert result.message == status.message
    assert (status.message in " ".join(repr(result).split())) == (status != jg.Status.KKT)
    (table,) = tables(result)
    assert table[0] == ["status", status.name]
    assert table[-1][1].replace("`", "") == status.message.replace("`", "")


def test_resuming_is_advised_only_where_there_is_a_state():
    assert "resume" in made_up(jg.Status.MAX_EVALS).message
    assert "resume" not in made_up(jg.Status.MAX_EVALS, state=None).message


def test_names_are_text_and_not_markup():
    name = "<b>cost</b> & $x$"
    result = made_up(ineq={name: np.float64(2)})
    assert "<b>" not in result._repr_html_()
    assert tables(result)[1][1] == [f"ineq['{name}']", "2"]


def test_a_large_result_stays_short():
    result = made_up(x=np.arange(5000) / 7, ineq=np.arange(5000.0))
    lines = repr(result).splitlines()
    assert len(lines) <= 10
    assert max(map(len, lines)) <= 100
    for words in ("(5,000 entries)", "ineq[4999] = 4999", "ineq[4992] = 4992", "and 4991 more"):
        assert words in repr(result)
    assert tables(result)[1][-1] == ["and 4969 more"]


def test_a_batch_is_tallied():
    batch = stacked(
        made_up(fun=np.float64(1), ineq=np.array([2.0, 0])),
        made_up(fun=np.float64(4), ineq=np.array([5.0, 0]), num_evals=np.int32(2000)),
        made_up(jg.Status.INFEASIBLE, violation=np.float64(3), ineq=np.zeros(2)),
    )
    assert repr(batch).splitlines()[:4] == [
        "lanes        3",
        "status       2 KKT, 1 INFEASIBLE",
        "fun          least 1, median 2.5, greatest 4, over the 2 feasible",
        "work         median 1,234 evaluations, most 2,000",
    ]
    assert "INFEASIBLE: No feasible point" in repr(batch)
    assert [line.split(":")[0] for line in batch.message.splitlines()] == ["KKT", "INFEASIBLE"]
    assert tables(batch)[1][1:] == [["ineq[0]", "2", "2", "5"]]
    assert repr(stacked(batch, batch)).startswith("lanes        2 × 3")
    assert tables(stacked(batch, batch))[1][1:] == [["ineq[0]", "4", "2", "5"]]
    assert repr(jax.tree.map(lambda a: a[:0], batch)) == "lanes        0"


@pytest.mark.parametrize(
    "change", [np.shape, lambda a: None, lambda a: a + 100, jnp.mean, np.ravel]
)
def test_a_result_whose_leaves_were_mapped_still_prints(change):
    result = jax.tree.map(change, made_up(ineq=np.ones(2)))
    assert repr(result).startswith("Result(")
    assert result._repr_html_() is None


def test_a_traced_result_prints():
    printed = []
    jax.eval_shape(lambda result: printed.append(repr(result)), made_up())
    assert printed[0].startswith("Result(")
