"""ADMM on problems with planted optima, and the checks that those optima can be trusted.

`PYTHONPATH=tests python -m support.problems.varied_problems 0:1000` runs the whole set.
"""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import paretomesh
from support.problems.varied_problems import error, outcome, result_error, run, varied_problem
from support.problems.varied_terms import cvxpy_of

# Small members of the families, since CI has little time to spare.
QUICK = {
    "formula": [4, 8, 9, 10, 24, 25, 36, 42, 60, 71, 82, 91, 232],
    "python": [14, 27, 30, 35, 46, 79],
    "cvxpy": [23, 35, 94, 431, 608],
    "mixed": [57, 81],
}
OWNED = {
    "formula": [4, 9, 25, 36, 60, 91, 927],
    "python": [14, 30],
    "cvxpy": [23, 94],
    "mixed": [57],
}
CASES = [(f, s, seeds is OWNED) for seeds in (QUICK, OWNED) for f in seeds for s in seeds[f]]


@pytest.mark.parametrize(("form", "seed", "owned"), CASES)
def test_admm_finds_the_planted_optimum(form, seed, owned):
    problem = varied_problem(seed, form, owned)
    result = run(problem)
    allowed = ["right"] if problem.optima and not problem.tied_kink else ["right", "unconverged"]
    assert outcome(problem, result) in allowed, (
        f"{problem.label}: {result.status}, error {result_error(problem, result):.1e} times "
        f"what is allowed. {result.message}"
    )


def test_a_large_violation_at_the_start_does_not_make_a_bounded_problem_look_unbounded():
    result = paretomesh.run(varied_problem(822).scenario, transport="memory", rounds=12)
    assert result.status == "round-limit"


def central_value(model):
    z = cp.Variable(model.size)
    cost = sum(w * cvxpy_of(t, z) for w, t in zip(model.weights, model.objectives, strict=True))
    constraints = [each.cvxpy(z) for _, each in model.constraints]
    constraints += [z[k] >= model.lower[k] for k in np.flatnonzero(np.isfinite(model.lower))]
    constraints += [z[k] <= model.upper[k] for k in np.flatnonzero(np.isfinite(model.upper))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", [0, 2, 3, 7, 8, 9, 10, 16, 18, 22, 27, 36, 43, 60, 91])
def test_the_planted_optimum_has_the_value_that_cvxpy_finds(seed):
    problem = varied_problem(seed)
    model = problem.model
    values = [sum(t.value(model.optimum) for t in terms) for terms in model.objectives]
    assert central_value(model) == pytest.approx(model.weights @ values, rel=1e-6, abs=1e-6)
    assert error(problem, problem.optima[0]) < 1e-3


@pytest.mark.parametrize(("seed", "value"), [(25, np.inf), (171, -np.inf)])
def test_converged_is_wrong_on_an_infeasible_or_unbounded_problem(seed, value):
    problem = varied_problem(seed)
    assert central_value(problem.model) == value
    assert outcome(problem, claimed(problem.model.optimum * problem.units)) == "wrong"


@pytest.mark.parametrize("seed", [3, 7, 22, 33, 63, 75, 89])
def test_the_python_and_cvxpy_forms_state_the_same_objectives(seed):
    python, conic = (varied_problem(seed, form, owned=False) for form in ("python", "cvxpy"))
    x = cp.Variable(python.model.size)
    x.value = python.optima[0]
    agents = zip(python.scenario.agents, conic.scenario.agents, strict=True)
    for (first, second), terms in zip(agents, python.model.objectives, strict=True):
        expected = python.objective_unit * sum(t.value(python.model.optimum) for t in terms)
        returned, built = first.objective(x.value), second.objective["cvxpy"](x)
        if isinstance(built, cp.Problem):
            built = built.objective.expr * (-1 if isinstance(built.objective, cp.Maximize) else 1)
        values = [part[0] if isinstance(part, tuple) else part for part in (returned, built)]
        assert [values[0], values[1].value] == pytest.approx([expected] * 2, rel=1e-9)


def claimed(x, status="converged"):
    return SimpleNamespace(status=status, points=[SimpleNamespace(x=x, agents={})])


@pytest.mark.parametrize("seed", [8, 15, 29, 36, 78, 96])
def test_a_slightly_wrong_answer_is_called_wrong(seed):
    problem = varied_problem(seed)
    best = problem.optima[0]
    size = np.minimum(1e-5 * np.maximum(1, abs(best)), 1e-2 * problem.units)
    nearby = best + 3 * size * problem.model.fixed_directions()[0]
    assert outcome(problem, claimed(best)) == "right"
    assert outcome(problem, claimed(nearby)) == "wrong"
    assert outcome(problem, claimed(nearby, "round-limit")) == "unconverged"
