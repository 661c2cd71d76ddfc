"""Seeded problems with known answers, each stated as formulas, in Python and in CVXPY.

    PYTHONPATH=tests python -m support.problems.varied_problems 0:1000 [FORM ...] [--jobs 2]

runs them, and fails on any wrong `converged` or if under 98% of the convex ones converge.
`--show` prints the problems instead. varied_families.py says how the answers are known.
Half of the seeds have own variables and budgets, from varied_layouts.py.
"""

import argparse
import math
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import paretomesh
from support.problems.varied_families import FAMILIES, SHARED, Model
from support.problems.varied_layouts import TEAM, Layout
from support.problems.varied_terms import DOMAIN_ATOMS, KINK_ATOMS, Term, cvxpy_of, formula_of

FORMS = ("formula", "python", "cvxpy", "mixed")
GRAPHS = ("path", "star", "ring", "random", "complete")
UNITS = (1e-6, 1e-4, 1e-3, 1e-2, 1e2, 1e3, 1e4, 1e6)
TOLERANCE = 1e-6  # of max(1, |x|): a hundred times the method's default tolerance
UNIT_TOLERANCE = 1e-3  # of a variable's own unit, where that is the stricter
ROUNDING = 1e-10  # of that unit: what rounding the data may move an ill-conditioned optimum by
MIN_CONVERGED_SHARE = 0.98
MAX_ROUNDS, MAX_SECONDS, SLOW_SECONDS = 5000, 60, 10
# Every 100 consecutive seeds hold each family in its exact share.
_FAMILY_OF_SEED = np.random.default_rng(0).permutation(
    [family for family, share in FAMILIES.items() for _ in range(share)]
)


@dataclass
class VariedProblem:
    scenario: paretomesh.Scenario
    label: str
    convex: bool
    optima: list[np.ndarray]  # the local minima; one of many if not `unique`; none if unsolvable
    unique: bool
    tied_kink: bool  # the optimum is on a kink that ties variables inside a Python function
    model: Model  # in natural units z, where x = units * z
    units: np.ndarray
    objective_unit: float

    @property
    def must_converge(self):
        return self.convex and bool(self.optima) and not self.tied_kink


def varied_problem(seed, form="formula", owned=None):
    """The form and `owned` change only how the problem is stated. By default, the seed decides."""
    random = np.random.default_rng([seed, 0])
    family = _FAMILY_OF_SEED[seed % len(_FAMILY_OF_SEED)]
    model = family(random)
    units = np.ones(model.size)
    if model.chance(0.35):
        units *= random.choice(UNITS, model.pick([1, 1, model.size]))
    objective_unit = model.pick(UNITS) if model.chance(0.35) else 1.0
    starts, graph = _starts(model), model.pick(GRAPHS)
    constraints = [(owner, each.in_units(units)) for owner, each in model.constraints]
    chance = np.random.default_rng([seed, 2])
    is_drawn, has_no_graph = chance.random(2) < 0.5
    layout = Layout(model, chance if (is_drawn if owned is None else owned) else None)
    constraints = [pair for pair in constraints if not layout.takes_as_budget(pair[1])]
    has_own = (layout.owners != TEAM).any()
    graph = "mentions" if has_own and has_no_graph else graph
    agents, styles, tied_kink = [], [], False
    for index, terms in enumerate(model.objectives):
        choice = np.random.default_rng([seed, 1, index])
        drawn = FORMS[choice.integers(3)]
        own_form = drawn if form == "mixed" else form
        own_form = "formula" if own_form == "cvxpy" and not model.convex else own_form
        own = [each for owner, each in constraints if owner == index]
        in_function = [*terms, *(t for each in own for t in each.terms if own_form == "cvxpy")]
        held, used = layout.held(index), layout.used(index, in_function)
        style, arguments = _STATEMENTS[own_form](
            [each.in_units(units, objective_unit) for each in terms],
            own,
            choice,
            np.append(held, used),
        )
        if own_form == "formula":
            arguments["objective"] = layout.spelled(arguments["objective"])
        else:
            arguments["uses"] = [layout.spelled(f"x{k + 1}") for k in used]
        arguments["constraints"] = list(map(layout.spelled, arguments["constraints"]))
        arguments |= {"variables": layout.names(index), "contributes": layout.contributions[index]}
        if starts is not None and len(held):
            arguments["start"] = (starts[index] * units)[held]
        agents.append(
            paretomesh.Agent(f"a{index}", priorities=model.priorities[index], **arguments)
        )
        styles.append(style)
        tied_kink |= own_form == "python" and index in model.tied_kinks
    bounds = {"lower": model.lower * units, "upper": model.upper * units}
    scenario = paretomesh.Scenario(
        agents,
        layout.names(TEAM),
        method="admm",
        constraints=[layout.spelled(c.formula()) for owner, c in constraints if owner == SHARED],
        budgets=layout.budgets,
        **({} if graph == "mentions" else {"graph": graph}),
        **{side: bound for side, bound in bounds.items() if np.isfinite(bound).any()},
    )
    unique = len(model.fixed_directions()) == model.size
    notes = {
        "non-unique": model.minima and not unique,
        "TIED-KINK": tied_kink,
        "own-variables": has_own,
        "budgets": layout.budgets,
        "given-start": starts is not None,
        "x~" + "/".join(f"{unit:g}" for unit in np.unique(units)): (units != 1).any(),
        f"f~{objective_unit:g}": objective_unit != 1,
    }
    words = [family.__name__, f"{model.count}x{model.size}", graph, *sorted(model.tags)]
    words += [note for note, applies in notes.items() if applies]
    label = f"{' '.join(words)} [{','.join(styles)}]"
    optima = [z * units for z in model.minima]
    return VariedProblem(
        scenario, label, model.convex, optima, unique, tied_kink, model, units, objective_unit
    )


def _starts(model):
    """The default, a common start or one each, with no regard for constraints or domains."""
    if model.chance(0.6):
        return None
    starts = model.random.uniform(-4, 5, (model.pick([1, model.count]), model.size)).round(1)
    starts = np.where(model.positive_start, abs(starts), starts)
    return np.broadcast_to(starts, (model.count, model.size))


def _as_formula(terms, constraints, choice, given):
    formulas = [each.formula() for each in constraints]
    return "formula", {"objective": formula_of(terms), "constraints": formulas}


def _as_python(terms, constraints, choice, given):
    """`given` are the variables that the function gets, in order."""
    library = (np, math)[choice.integers(2)]
    terms = [each.over(given) for each in terms]

    def value(x):
        return sum(each.value(x, library) for each in terms)

    def gradient(x):
        return sum((each.gradient(x, library) for each in terms), np.zeros(len(x)))

    def pair(x):
        return value(x), gradient(x)

    suffix, arguments = [
        ("", {"objective": value}),
        ("+gradient", {"objective": value, "gradient": gradient}),
        ("+pair", {"objective": pair}),
    ][choice.choice(3, p=[0.5, 0.3, 0.2])]
    formulas = [each.formula() for each in constraints]
    return library.__name__ + suffix, {**arguments, "constraints": formulas}


def _as_cvxpy(terms, constraints, choice, given):
    styles = ["tuple", "Problem", "Maximize", "expression"]
    style = styles[choice.integers(4 if all(each.affine for each in constraints) else 3)]

    def build(vector):
        x = {k: vector[place] for place, k in enumerate(given)}
        cost, own = cvxpy_of(terms, x), [each.cvxpy(x) for each in constraints]
        if style == "Problem":
            return cp.Problem(cp.Minimize(cost), own)
        if style == "Maximize":
            return cp.Problem(cp.Maximize(-cost), own)
        return (cost, own) if style == "tuple" else cost

    formulas = [each.formula() for each in constraints if style == "expression"]
    return style, {"objective": {"cvxpy": build}, "constraints": formulas}


_STATEMENTS = {"formula": _as_formula, "python": _as_python, "cvxpy": _as_cvxpy}


def error(problem, x):
    """How far x is from the truth, as a multiple of what is allowed. Above 1 is wrong."""
    if not problem.optima or not np.isfinite(x).all():
        return math.inf
    if not problem.unique:
        return _error_by_value(problem, x)
    return min((abs(x - best) / _allowed(problem, best)).max() for best in problem.optima)


def _allowed(problem, x):
    promised = TOLERANCE * np.maximum(1, abs(x))
    return promised.clip(ROUNDING * problem.units, UNIT_TOLERANCE * problem.units)


def _error_by_value(problem, x):
    """Feasibility and the weighted value, each against what an allowed error in x could cause."""
    model, z, allowed = problem.model, x / problem.units, _allowed(problem, x) / problem.units

    def excess(weighted_terms, limit, equality=False):
        value = sum(weight * _value_near_domain(t, z, allowed) for weight, t in weighted_terms)
        slopes = [weight * _slope_sizes(t, model.optimum) for weight, t in weighted_terms]
        margin = sum(slopes) @ allowed + allowed.min()
        return (abs(value - limit) if equality else value - limit) / margin

    team = [(w, t) for w, terms in zip(model.weights, model.objectives, strict=True) for t in terms]
    basis = model.fixed_directions()
    projector = basis.T @ basis
    errors = [
        excess(team, sum(w * _value_near_domain(t, model.optimum, allowed) for w, t in team)),
        *(excess([(1, t) for t in c.terms], c.limit, c.equality) for _, c in model.constraints),
        *(np.maximum(model.lower - z, z - model.upper) / allowed),
        # The value alone is too blunt where it curves: an error of 1e-3 changes it by 1e-6.
        *(abs(projector @ (z - model.optimum)) / (abs(projector) @ allowed + allowed.min())),
    ]
    return float(np.nan_to_num(errors, nan=math.inf).max())


def _slope_sizes(term, z):
    """At a kink, those of the steepest side."""
    if term.atom in KINK_ATOMS:
        return term.factor * abs(term.rows).max(axis=0)
    with np.errstate(invalid="ignore"):  # rounding may put z just outside a domain's edge
        return np.nan_to_num(abs(term.gradient(z)))


def _value_near_domain(term, z, allowed):
    """The value, taken on the domain's edge if z is outside by no more than is allowed."""
    argument = term.rows @ z + term.offsets
    if term.atom not in DOMAIN_ATOMS or argument[0] > 0:
        return term.value(z)
    if -argument[0] > abs(term.rows[0]) @ allowed:
        return math.inf
    return Term(term.atom, 0 * term.rows, np.array([1e-100]), term.factor).value(z)


def result_error(problem, result):
    """The worst error of the team's answer and of each agent's own."""
    answers = [p.x for p in result.points]
    answers += [np.where(np.isnan(a.x), p.x, a.x) for p in result.points for a in p.agents.values()]
    return max((error(problem, np.array(x, float)) for x in answers), default=math.inf)


def outcome(problem, result):
    if result.status != "converged":
        return "unconverged"
    return "right" if result_error(problem, result) <= 1 else "wrong"


def run(problem, **options):
    return paretomesh.run(problem.scenario, transport="memory", rounds=MAX_ROUNDS, **options)


def _trial(case):
    """One run's outcome and its line of the report. An exception counts as unconverged."""
    seed, form = case
    problem, control, began = varied_problem(seed, form), paretomesh.Control(), time.process_time()
    is_over = threading.Event()

    def limit_cpu_time():  # not the clock's, so that other work on the machine changes no outcome
        while not is_over.wait(1):
            if time.process_time() - began > MAX_SECONDS:
                control.stop()

    threading.Thread(target=limit_cpu_time).start()
    try:
        result = run(problem, control=control)
    except Exception as failure:
        verdict, status, rounds, size = "unconverged", type(failure).__name__, 0, math.inf
        message = str(failure)
    else:
        verdict, status, rounds = outcome(problem, result), result.status, result.rounds
        size, message = result_error(problem, result), result.message
    finally:
        is_over.set()
    seconds = time.process_time() - began
    line = (
        f"{seed} {form} {'WRONG' if verdict == 'wrong' else verdict} | {problem.label} | {status}, "
        f"{rounds} rounds, {seconds:.1f} s{' SLOW' * (seconds > SLOW_SECONDS)}, "
        f"error {size:.1e} x allowed | {' '.join(message.split())[:140]}"
    )
    solvable = problem.convex and bool(problem.optima)
    return _Trial(form, verdict, solvable, problem.tied_kink, seconds, line)


@dataclass
class _Trial:
    form: str
    outcome: str
    solvable_convex: bool
    tied_kink: bool
    seconds: float
    line: str


def _report_totals(name, trials):
    """Prints the totals, and returns whether they pass. Tied kinks count like any other."""
    wrong = sum(trial.outcome == "wrong" for trial in trials)
    convex = [trial for trial in trials if trial.solvable_convex]
    missed = [trial for trial in convex if trial.outcome != "right"]
    share = 1 - len(missed) / max(1, len(convex))
    print(
        f"{name}: {len(trials)} runs, {wrong} wrong; "
        f"{share:.1%} of {len(convex)} convex are right; "
        f"{sum(trial.tied_kink for trial in missed)} of the {len(missed)} misses are tied kinks; "
        f"{sum(trial.seconds > SLOW_SECONDS for trial in trials)} slow; "
        f"{sum(trial.seconds for trial in trials):.0f} s of CPU"
    )
    return not wrong and share >= MIN_CONVERGED_SHARE


def _show(seed, form):
    problem = varied_problem(seed, form)
    stated = varied_problem(seed).scenario
    print(f"{seed} {form} {problem.label}\n  optima {[x.tolist() for x in problem.optima]}")
    print(f"  lower {stated.lower}, upper {stated.upper}, shared {stated.constraints}")
    print(f"  budgets {stated.budgets}: {[agent.contributes for agent in stated.agents]}")
    for agent, weight in zip(stated.agents, problem.model.weights, strict=True):
        print(f"  weight {weight:.4f}: {agent.objective}; {agent.constraints}; start {agent.start}")


def _seeds(text):
    spans = [[int(end) for end in part.split(":")] for part in text.split(",")]
    return [seed for span in spans for seed in (range(*span) if len(span) > 1 else span)]


def main():
    parser = argparse.ArgumentParser(description="Run seeded problems against their known answers.")
    parser.add_argument("seeds", type=_seeds, help="such as 0:1000 or 3,17,40:50")
    parser.add_argument("forms", nargs="*", help=f"of {', '.join(FORMS)}; default: the first three")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--show", action="store_true", help="print the problems as formulas")
    options = parser.parse_args()
    forms = [form for word in options.forms for form in word.split(",")] or FORMS[:3]
    if not set(forms) <= set(FORMS):
        parser.error(f"the forms are {', '.join(FORMS)}")
    cases = [(seed, form) for seed in options.seeds for form in forms]
    if options.show:
        for case in cases:
            _show(*case)
        return 0
    trials = []
    with ProcessPoolExecutor(options.jobs) as pool:
        for trial in (pool.map if options.jobs > 1 else map)(_trial, cases):
            print(trial.line, flush=True)
            trials.append(trial)
    for form in forms:
        _report_totals(form, [trial for trial in trials if trial.form == form])
    return 0 if _report_totals("all", trials) else 1


if __name__ == "__main__":
    sys.exit(main())
