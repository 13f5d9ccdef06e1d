"""Gridmom and Nelder-Mead on their own and through SciPy, against published optima and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    minimize,
    rosen,
    rosen_der,
)

from hbopt.errors import InputError
from hbopt.optimize import gridmom, nelder_mead
from hbopt.optimize.constrained.archive import EQUALITY, INEQUALITY, Archive, ConstrainedProblem
from hbopt.optimize.constrained.lagrangian import Lagrangian
from hbopt.optimize.constrained.starting import uniform_design
from hbopt.optimize.constrained.surrogate import fit
from tests.helpers.hock_schittkowski import CASES, solve

both = pytest.mark.parametrize("method", [gridmom, nelder_mead])


def bowl(x, a=2.0):
    return (x[0] - a) ** 2 + (x[1] - 1) ** 2


def assert_economical(case, result, asked):
    assert result.nfev == len(asked) == len(np.unique(asked, axis=0))
    assert (asked >= case.bounds.lb).all() and (asked <= case.bounds.ub).all()


def test_the_problems_have_their_published_optima():
    for case in CASES.values():
        assert case.error(solve(case, "SLSQP", ftol=1e-9, maxiter=300)[0].x) < 1e-4


@pytest.mark.parametrize("number", [10, 15, 19, 23, 24, 29, 34, 37, 43, 65, 83, 100])
def test_gridmom_solves_hock_schittkowski(number):
    result, asked = solve(CASES[number], gridmom)
    assert result.success and result.maxcv <= 1e-6
    assert CASES[number].error(result.x) < 1e-3
    assert_economical(CASES[number], result, asked)


@pytest.mark.parametrize("number", [12, 18, 22])
def test_nelder_mead_solves_them_with_more_evaluations(number):
    result, asked = solve(CASES[number], nelder_mead)
    assert result.success and CASES[number].error(result.x) < 1e-3
    assert_economical(CASES[number], result, asked)
    assert solve(CASES[number], gridmom)[0].nfev < result.nfev / 3


@pytest.mark.parametrize("number", [12, 31, 35])
def test_gridmom_with_noise(number):
    result, asked = solve(CASES[number], gridmom, noise=1e-3, seed=1)
    assert CASES[number].error(result.x) < 1e-2
    assert_economical(CASES[number], result, asked)


@both
@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]},
        [{"type": "INEQ", "fun": lambda x, top: [top - x.sum(), 9 - x[0]], "args": (1,)}],
        {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: [1, 1]},
        LinearConstraint([1, 1], -3, 1),
        LinearConstraint(sparse.csr_array([[1.0, 1.0], [1.0, 0.0]]), [1, -np.inf], [1, 5]),
        (NonlinearConstraint(lambda x: -x.sum(), -1, np.inf), NonlinearConstraint(lambda x: x, -9, 9)),
    ],
)
def test_constraints_in_every_form(method, constraints):
    result = minimize(bowl, [0.3, 0.2], method=method, constraints=constraints, options={"maxfev": 3000})
    assert result.success and result.maxcv <= 1e-6
    assert result.x == pytest.approx([1, 0], abs=2e-3)


@both
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (Bounds(-1, 1.5), [1.5, 1]),
        ([(None, 0.7), (1.3, None)], [0.7, 1.3]),
        (np.array([[-1e20, 1e20], [0.25, 0.25]]), [3, 0.25]),
        ([(0.1, 0.1), (4, 4)], [0.1, 4]),
    ],
)
def test_bounds_in_every_form(method, bounds, expected):
    result = minimize(bowl, [0.0, 0.0], args=(3.0,), method=method, bounds=bounds)
    assert result.success and result.x == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("bounds", [None, [(1e-13, 1e-10), (1e3, 1e6)]])
def test_variables_in_farads_and_ohms(bounds):
    result = gridmom(lambda x: 1e-9 * bowl(x / [1e-11, 1e5]), [5e-12, 3e4], bounds=bounds)
    assert result.x == pytest.approx([2e-11, 1e5], rel=1e-4)


def test_gradients_are_used_when_given():
    disc = NonlinearConstraint(lambda x: x @ x, 0, 1, jac=lambda x: 2 * x)
    exact = minimize(rosen, [-0.5, 0.5], jac=rosen_der, method=gridmom, constraints=disc)
    joint = gridmom(lambda x: (rosen(x), rosen_der(x)), [-0.5, 0.5], jac=True, constraints=disc)
    free = minimize(rosen, [-0.5, 0.5], method=gridmom, constraints=NonlinearConstraint(disc.fun, 0, 1))
    for result in (exact, joint, free):
        assert result.x == pytest.approx([0.78642, 0.61770], abs=1e-4)
    assert exact.nfev == exact.njev == joint.nfev < free.nfev and free.njev == 0
    assert "KKT" in exact.message


def test_the_uniform_start_finds_the_deeper_valley():
    def wells(x):
        return min(((x + 0.8) ** 2).sum(), ((x - 0.6) ** 2).sum() - 1)

    near, wide = (
        gridmom(wells, [-0.9, -0.9], bounds=[(-1, 1)] * 2, start=s) for s in ("hooke-jeeves", "uniform")
    )
    assert (near.fun, wide.fun) == pytest.approx((0, -1), abs=1e-6)


def test_a_uniform_design_has_every_level_once_and_beats_random_points():
    from scipy.stats import qmc

    points = uniform_design(Archive(None, None, np.zeros(4), np.ones(4), 0), np.zeros(4), 16)
    assert np.sort(points, axis=0) == pytest.approx(np.tile((np.arange(17)[:, None] + 0.5) / 17, 4))
    assert qmc.discrepancy(points) < min(map(qmc.discrepancy, np.random.default_rng(0).random((20, 17, 4))))


@both
@pytest.mark.parametrize("start", [[0.0, 0.0], [2.9, 2.9]])
def test_points_without_a_value_are_avoided(method, start):
    result = method(lambda x: np.nan if x.sum() > 3.2 else bowl(x), start, bounds=[(-1, 3)] * 2)
    assert result.success and result.x == pytest.approx([2, 1], abs=1e-3)


@both
def test_failure_is_not_called_success(method):
    apart = [{"type": "ineq", "fun": lambda x: x[0] - 2}, {"type": "ineq", "fun": lambda x: 1 - x[0]}]
    infeasible = method(bowl, [0.0, 0.0], constraints=apart, maxfev=5000)
    assert not infeasible.success and "cannot be met" in infeasible.message
    assert infeasible.maxcv == pytest.approx(0.5, abs=0.01)
    assert not method(lambda x: np.inf, [0.0]).success
    assert not method(lambda x: x[0], [0.0], maxfev=60).success
    spent = method(rosen, [-1.2, 1.0], maxfev=9)
    assert (spent.success, spent.nfev) == (False, 9)
    assert method(rosen, [-1.2, 1.0], maxiter=3).nit == 3


@both
def test_callbacks_in_both_forms_can_stop(method):
    seen = []

    def whole(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 4:
            raise StopIteration

    result = minimize(rosen, [-1.2, 1.0], method=method, callback=whole)
    assert (result.status, result.nit, result.fun) == (99, 4, seen[-1]) and seen == sorted(seen, reverse=True)
    points = []
    minimize(bowl, [0.0, 0.0], method=method, callback=points.append, tol=1e-3)
    assert points[-1] == pytest.approx([2, 1], abs=1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [np.nan, 0]}, "x0"),
        ({"bounds": [(1, 0), (0, 1)]}, "reversed"),
        ({"constraints": {"type": "less", "fun": bowl}}, "'ineq' or 'eq'"),
        ({"constraints": bowl}, "a constraint is"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "limits do not match"),
        ({"fun": lambda x: x}, "one real number"),
        ({"jac": lambda x: [1.0]}, "shape"),
        ({"start": "random"}, "starting phase"),
        ({"x_scale": 0}, "x_scale"),
        ({"maxfev": 0}, "at least 1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        gridmom(**{"fun": bowl, "x0": [0.0, 0.0]} | arguments)


def test_an_unknown_option_is_reported():
    with pytest.warns(OptimizeWarning, match="rhobeg"):
        minimize(bowl, [0.0, 0.0], method=gridmom, options={"rhobeg": 1, "maxfev": 3})


def archive_of(function, points):
    side = np.full(points.shape[1], np.inf)
    archive = Archive(function, np.asarray, -side, side, len(points))
    archive.evaluate(points)
    return archive


@pytest.mark.parametrize(("count", "shape"), [(5, "linear"), (10, "diagonal"), (25, "full")])
def test_the_model_grows_with_the_points(count, shape):
    random = np.random.default_rng(count)
    slope, bend = random.normal(size=4), random.normal(size=(4, 4))
    bend = (bend + bend.T) * {"linear": 0, "diagonal": np.eye(4), "full": 1}[shape]
    points = np.vstack([np.zeros(4), random.normal(size=(count - 1, 4))])
    archive = archive_of(lambda x: ((x @ slope + (x @ bend * x).sum(axis=1) / 2)[:, None], None), points)
    model = fit(ConstrainedProblem(archive, [0], [0]), 0, 2.0)
    assert model.gradient[0] == pytest.approx(slope, abs=1e-3)
    assert model.hessian[0] == pytest.approx(bend, abs=1e-3)
    assert ((model.hessian[0] != 0) == (bend != 0)).all()


@given(st.integers(0, 10_000))
def test_the_merit_is_the_least_over_its_slack_variables(seed):
    random = np.random.default_rng(seed)
    merit = Lagrangian(ConstrainedProblem(None, range(6), [0, 0, 0, 1, INEQUALITY, EQUALITY]))
    merit.multipliers = own = np.array([*random.dirichlet([1, 1, 1]), 1, random.random(), random.normal()])
    merit.penalties = mu = np.array([2.0, 2.0, 2.0, 1.0, *random.uniform(0.5, 5, 2)])
    y, t = random.normal(size=6), np.linspace(-6, 6, 48001)[:, None]

    def terms(c, rows):
        return mu[rows] * np.maximum(c + own[rows] / (2 * mu[rows]), 0) ** 2 - own[rows] ** 2 / (4 * mu[rows])

    group = (t[:, 0] + terms(y[:3] - t, slice(3)).sum(axis=1)).min()
    value, slopes = merit.parts(y)
    assert value == pytest.approx(group + y[3] + terms(y[4], 4) + own[5] * y[5] + mu[5] * y[5] ** 2, abs=1e-6)
    assert slopes == pytest.approx(
        (merit(y + 1e-6 * np.eye(6)) - merit(y - 1e-6 * np.eye(6))) / 2e-6, abs=1e-4
    )


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_gridmom_projects_onto_a_ball(seed):
    random = np.random.default_rng(seed)
    target = random.normal(size=3) * 2
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = gridmom(
        lambda x: ((x - target) ** 2).sum(), random.uniform(-3, 3, 3), bounds=Bounds(-3, 3), constraints=ball
    )
    assert result.success and result.x == pytest.approx(target / max(1, np.linalg.norm(target)), abs=1e-3)
