"""A solve that must end certified and verified."""

import jaxgoldstein as jg
from jaxgoldstein import Status


def certified(fun, x0, **problem):
    result = jg.minimize(fun, x0, **problem)
    assert result.status == Status.KKT, result
    assert jg.verify(result, fun, **problem)
    return result
