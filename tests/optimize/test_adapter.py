"""What the methods share: callbacks, status numbers, and the examples in their docstrings."""

import doctest
import sys

import numpy as np
import pytest
from scipy.optimize import OptimizeResult, rosen

import hbopt
from hbopt import optimize


def errors(x):
    return [10 * (x[1] - x[0] ** 2), 1 - x[0], 10 * (x[0] ** 2 - x[1]), x[0] - 1]


SCALAR = ["gridmom", "nelder_mead", "newton_lm", "fletcher_powell"]
VECTOR = ["minimax", "one_sided_l1", "huber"]


def run(name, **options):
    if name == "space_map":
        return optimize.space_map(lambda x: errors(x + 0.3), errors, [1.0, 1.0], **options)
    return getattr(optimize, name)(rosen if name in SCALAR else errors, [-1.2, 1.0], **options)


@pytest.mark.parametrize("name", [*SCALAR, *VECTOR, "space_map"])
def test_every_method_gives_an_intermediate_result_in_every_form(name):
    seen = []

    def plain(intermediate_result):
        seen.append(intermediate_result)
        return True

    def keyword(*, intermediate_result):
        seen.append(intermediate_result)
        raise StopIteration

    def positional(intermediate_result, /):
        return plain(intermediate_result)

    for callback in (plain, keyword, positional):
        result = run(name, callback=callback)
        assert not result.success
        assert result.status == (1 if name == "space_map" else 99)
        assert seen.pop().fun == result.fun


@pytest.mark.parametrize("name", [*SCALAR, *VECTOR, "space_map"])
def test_other_callbacks_get_what_was_released(name):
    seen = []
    run(name, callback=lambda now: seen.append(now) or True)
    assert type(seen[0]) is (np.ndarray if name in SCALAR else OptimizeResult)


@pytest.mark.parametrize("name", SCALAR + VECTOR)
def test_the_iteration_limit_keeps_its_number(name):
    assert run(name, maxiter=1).status == (3 if name in ("gridmom", "nelder_mead") else 1)


@pytest.mark.parametrize(
    "thing", [*(getattr(optimize, name) for name in optimize.__all__), hbopt.Model, hbopt.FunctionModel]
)
def test_the_example_in_a_docstring_is_right(thing):
    names = vars(sys.modules[thing.__module__]) | {"np": np}
    example = doctest.DocTestParser().get_doctest(thing.__doc__, names, thing.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
