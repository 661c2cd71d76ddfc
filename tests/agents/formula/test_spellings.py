"""Formulas as people paste them, against the values that they mean."""

import json
import subprocess
import sys
from math import acos, acosh, asin, asinh, atanh, cos, e, exp, hypot, log, pi, sin, sqrt, tan

import numpy as np
import pytest

import paretomesh
from paretomesh import Agent, InputError, Scenario
from paretomesh.agents.formula.program import Program
from paretomesh.agents.formula.slopes import ExactSlopes
from paretomesh.agents.formula.syntax.names import Scope
from paretomesh.agents.formula.syntax.parser import parse_constraint, parse_formula
from paretomesh.agents.formula.terms import rewrite
from support.formula_checks import check_array_text

POINT = np.array([0.7, 1.3, 2.1, 0.4, 0.9, 1.6, 0.5, -1.0, 2.0])
x, y, x1, x2, z1, theta = POINT[:6]
v, A = POINT[6:], np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
SCALARS = ["x", "y", "x1", "x2", "z1", "θ"]
ARRAYS = Scope((), dict.fromkeys(SCALARS, ()) | {"v": (3,)}, {"A": A, "alpha": np.array(3.0)})


def values(node, point=POINT):
    return Program([rewrite(node)], len(point)).values(point[None])[0].tolist()


LATEX = {
    r"\frac{1}{2}x^2": x**2 / 2,
    r"y/\dfrac{x + 1}{\frac{y}{2}}": y / ((x + 1) / (y / 2)),
    r"\frac12 x + \frac\pi2 + x\tfrac{1}{y}^2": x / 2 + pi / 2 + x / y**2,
    r"\sqrt{x^2 + 1} + \sqrt[3]{y} + \sqrt2 x": hypot(x, 1) + y ** (1 / 3) + sqrt(2) * x,
    r"\frac{\sqrt x}{\sqrt{y}}\sqrt y": sqrt(x),
    r"2\cdot\left(x - 1\right)^{2} \times y \div 4": (x - 1) ** 2 * y / 2,
    r"\left| x - 1 \right| + \lvert y \rvert + \left[ 2 x + 1 \right]": 2 + x + y,
    r"\max\left\{0,\, y - 1\right\} + \min\{x, y\}": y - 1 + x,
    r"x\ln x + y \log y": x * log(x) + y * log(y),
    r"\mathrm{e}^{-x}\,\exp\bigl(y\bigr) + e^\frac{x}{2}": exp(y - x) + exp(x / 2),
    r"\sin^2\theta + \cos^{2}(x) + \sin x\cos y": sin(theta) ** 2 + cos(x) ** 2 + sin(x) * cos(y),
    r"\log_2 x + \log_{10}(y) + \log_3(x) + \log_e y": log(x, 2) + log(y, 10) + log(x, 3) + log(y),
    r"$\min_{x, y} f(x, y) = 2\pi x_1 + \mathbf{x}_2$.": 2 * pi * x1 + x2,
    r"\[ \min_{x \in \mathbb{R}} \; \operatorname{abs}(x - 1) \]": 1 - x,
    r"\text{minimize}\quad \left\| x - 1 \right\|_2^2": (x - 1) ** 2,
    "\frac{x}{2} \times \theta": x / 2 * theta,  # as double quotes leave it
    "x^2_1 + x^{3}_{2} + x²₁ + e^x_1": 2 * x1**2 + x2**3 + exp(x1),
    "(x - 1)^+ + 2": 2,
    "(y - 1)^+ - 2 + (x - 1)^{+} + 3(y - 1)^+": 4 * (y - 1) - 2,
    "[x - 1]_+ + (y - 1)_{+}^2 + x_+ + (x - 1)₊ + (y - 1)⁺": (y - 1) ** 2 + x + y - 1,
    "‖x − 1‖₂² + ||y||_1 + ‖(x, y)‖²₂": (x - 1) ** 2 + y + x**2 + y**2,
    "x ln x + ln 2x - ln|y| + ln y^2 * 3": x * log(x) + log(2 * x) + 5 * log(y),
    "sin²(x) + log₂(x) + ln\u2061(y)": sin(x) ** 2 + log(x, 2) + log(y),
    "eˣ + 2ʸ + xʸ + e⁻²ˣ": exp(x) + 2**y + x**y + exp(-2 * x),
    "min (x - 1)^2": (x - 1) ** 2,
    "min -x": -x,
    "(x - 1) ^ + + 2 + 𝑒^𝑦": 2 + exp(y),
    r"\begin{equation}\label{eq:f} x^2 \\ + y \tag{1}\end{equation}": x**2 + y,
    r"\arg\min_x ∥x - 1∥": 1 - x,
    "Minimize: J = x^2,": x**2,
    r"\underset{x \in \mathbb{R}}{\min} \ln\sqrt{x} + \sin\frac{y}{2} \cos x": (
        log(x) / 2 + sin(y / 2) * cos(x)
    ),
}
MATLAB = {
    "f = @(x, y) x.^2 + 2.*x.*y + 1./y;": x**2 + 2 * x * y + 1 / y,
    "norm([x-1 y-2])": hypot(x - 1, y - 2),
    "norm([x - 1 y - 2], 1) + max([x -y])": 3 - x - y + x,
    "norm([x; y] - [1; 2])": hypot(x - 1, y - 2),
    "sum(([x y] - [1 2]).^2)": (x - 1) ** 2 + (y - 2) ** 2,
    "norm([1 2; 3 4] @ [x; y], Inf)": 3 * x + 4 * y,
    "max(abs([x-1 y-2]))": 2 - y,
    "z(1)^2 + ...\n y": z1**2 + y,
    "x^2 + y; % the cost": x**2 + y,
    "x**2  # travel\n + y  # wear": x**2 + y,
}
EXCEL = {
    "=POWER(x - 1; 2) + PI()*EXP(y)": (x - 1) ** 2 + pi * exp(y),
    "MAX(0; y - 1) + MIN(x;1;5)": y - 1 + x,
    "LOG(x, 10) + LOG(y; 2) + LOG(x+1,10) + LN(y)": log(x * (x + 1), 10) + log(y, 2) + log(y),
    "=SUMSQ(x - 1, y) + SUM(x; y) + AVERAGE(x, y, 1)": (x - 1) ** 2 + y**2 + x + y + 1,
    "5%*x + 2PI()y": x / 20 + 2 * pi * y,
}
MATHEMATICA = {
    "f[x_, y_] := 2 E^x + Pi y + 2E^(-y)": 2 * exp(x) + pi * y + 2 * exp(-y),
    "Log[2, x] + Log[y] + Sqrt[x y] + ArcSin[x]": log(x, 2) + log(y) + sqrt(x * y) + asin(x),
    "Norm[{x - 1, y}] + Max[{x, y}] + 1.5*^-3": hypot(x - 1, y) + y + 0.0015,
    "Norm[{x, y}, Infinity] + Total[{x, y}^2]": y + x**2 + y**2,
}
NUMPY = {
    "lambda x, y: np.linalg.norm(np.array([x - 1, y])) + np.e": hypot(x - 1, y) + e,
    "return np.linalg.norm((x, y), ord=np.inf) + np.linalg.norm(x - 1, 1)": y + 1 - x,
    "log1p(x) + np.expm1(y) + math.log(x, 3)": log(1 + x) + exp(y) - 1 + log(x, 3),
    "logaddexp(x, 1000*y) + scipy.special.expit(x)": 1000 * y + 1 / (1 + exp(-x)),
    "asin(x) + np.arccos(x2) + asinh(y)": asin(x) + acos(x2) + asinh(y),
    "acosh(y) + atanh(x) + cot(x) + sec(y)": acosh(y) + atanh(x) + 1 / tan(x) + 1 / cos(y),
    "np.clip(y, 0, 1) + np.absolute(-x)": 1 + x,
}
# Each as it has always been read.
KEPT = {
    "x^+2 + x ^ + 2 + x^-y": 2 * x**2 + x**-y,
    "pi² + np.pi² + 3.^2 + ‖x‖^x₁": 2 * pi**2 + 9 + x**x1,
    "x(y + 1) + x(0.5) + x (2) + 2(3)": x * (y + 3.5) + 6,
    "min (x, y) + max([2x - 1], 0) + 1_000": 3 * x + 999,
    "norm(x, 3) + hypot(x, 1) + np.max(x, 0)": hypot(x, 3) + hypot(x, 1) + x,
    "log2(x) + log10(8) + sin(x)^2 + 2.": log(x, 2) + log(8, 10) + sin(x) ** 2 + 2,
}
OF_ARRAYS = {
    r"\|\mathbf{v}\|_1 + \alpha\lVert v \rVert_\infty + ‖A‖_F": 9.5 + 4,
    "sum(v.^2.*v) + norm(A @ v)": sum(v**3) + np.linalg.norm(A @ v),
    "(v**2).sum() + v.dot(A @ v) + (A*v).max(0).mean()": v @ v + v @ A @ v + (A * v).max(0).mean(),
    "sum(np.max(A*v, 1)) + sum(max(v, 0))": (A * v).max(1).sum() + 2.5,
    "cp.Minimize(cp.quad_form(v, A) + cp.norm1(v))": v @ A @ v + 3.5,
    "sum(logaddexp(0, v)) + sum(v^+)": np.logaddexp(0, v).sum() + 2.5,
    "max(v[:2]) + min (v)": -0.5,
    "min (v - 1).T @ A @ (v - 1)": (v - 1) @ A @ (v - 1),
}
READ = LATEX | MATLAB | EXCEL | MATHEMATICA | NUMPY | KEPT


@pytest.mark.parametrize(("text", "expected"), (READ | OF_ARRAYS).items())
def test_a_pasted_objective_has_its_value_and_draws_no_warning(text, expected):
    doubts = []
    for scope in [ARRAYS] + [SCALARS] * (text in READ):
        node = parse_formula(text, scope, doubts, "minimize")
        assert values(node) == pytest.approx([expected], rel=1e-13)
    assert not doubts


@pytest.mark.parametrize(
    ("text", "expected", "quoted", "other"),
    [
        ("2 + norm(x - 1, 1)", 2 + hypot(x - 1, 1), "norm(x - 1, 1)", "order"),
        ("Norm[x, y, 2]", hypot(x, y, 2), "Norm[x, y, 2]", "order"),
        (r"\frac{1}{2} LOG(x)", log(x) / 2, "LOG(x)", "log10"),
        ("=log(x)", log(x), "log(x)", "log10"),
        ("=-x^2", -(x**2), "-x^2", "Excel"),
        ("=x^2^3", x**8, "^2^", "(a^b)^c"),
        ("(x + 1)^+y", (x + 1) ** y, ")^+y", "positive part"),
        ("[2 x + 1]^2", (2 * x + 1) ** 2, "[2 x + 1]", "MATLAB"),
        ("x + y^2   (12)", x + 12 * y**2, "(12)", "equation's number"),
        ("min x (x - 1)^2", x * (x - 1) ** 2, "x", "minimize over"),
    ],
)
def test_a_second_reading_is_named(text, expected, quoted, other):
    doubts = []
    assert values(parse_formula(text, SCALARS, doubts)) == pytest.approx([expected])
    (doubt,) = doubts
    assert f"'{quoted}'" in doubt and other in doubt


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"\text{s.t.}\; x + y &\le 4, \\", [x + y - 4]),
        (r"0 \leqslant x \lt \infty", [-x]),
        ("subject to x, y >= 0;", [-x, -y]),
        ("0 <= x, y", [-x, -y]),
        ("x ∈ [0, 1]", [-x, x - 1]),
        (r"x, y \in \left(-1,\sqrt{4}\right]", [-1 - x, -1 - y, x - 2, y - 2]),
        ("(x, y) ∈ [0,1]²", [-x, -y, x - 1, y - 1]),
        (r"y <= 2, x \in [1, +\infty), x1 \in \mathbb{R}_+", [y - 2, 1 - x, -x1]),
        ("0 <= x <= inf", [-x]),
        ("-np.inf < x <= 3", [x - 3]),
        ("x <= Infinity", []),
        ("x >= 1, y <= 2", [1 - x, y - 2]),
        ("x <= y && y <= x1", [x - y, y - x1]),
        ("[x y] <= [1 2]", [x - 1, y - 2]),
        ("x in [0, 1] and y >= 1", [-x, x - 1, 1 - y]),
        ("=x + y<=4", [x + y - 4]),
        (r"x \ge 0 \quad y \ge 1", [-x, 1 - y]),
        (r"x + y &\le 4 \\ x &\ge 1", [x + y - 4, 1 - x]),
        ("x >= 0\n y ∈ [1, 2]", [-x, 1 - y, y - 2]),
        ("0 <= x +\n y <= 4", [-x - y, x + y - 4]),
        (r"x \in [0, \frac{1}{2}]", [-x, x - 0.5]),
    ],
)
def test_a_pasted_constraint(text, expected):
    relations = parse_constraint(text, SCALARS)
    assert [u for each in relations for u in values(each.expression)] == pytest.approx(expected)
    assert all((each.sense, each.text) == ("<=", text) for each in relations)


@pytest.mark.parametrize(
    ("text", "is_doubtful"),
    [("x <= 4 y <= 1", True), (r"x \le 4 \\ -y \le 1", True), ("0 <= 4 y <= 1", False)],
)
def test_a_chain_that_may_be_two_constraints_is_named(text, is_doubtful):
    doubts = []
    assert len(parse_constraint(text, SCALARS, doubts)) == 2
    assert ["put a comma" in doubt for doubt in doubts] == [True] * is_doubtful


@pytest.mark.parametrize(
    ("text", "said", "marked"),
    [
        (r"f(x) = \frac{1}{2}\cdot\sqrt{w}", "unknown variable", "w}"),
        (r"\left(\frac{x}{0}\right)", "divides by zero", r"\right"),
        (r"\frac{x}{y", "not closed", r"\frac"),
        (r"x + 2\frac{1}{2}", "sum or a product", r"2\frac"),
        (r"x + \sum_{i=1}^n x_i", "use an array", r"\sum"),
        (r"x \pm 1", r"command \pm is not known", r"\pm"),
        (r"x + \beta", "unknown variable", r"\beta"),
        ("sin²(x) + ‖x‖₂² + w", "unknown variable", "w"),
        ("y + x(2)", "index or a product", "(2)"),
        ("z(1) + z(2)", "or parameter 'z2'", "z(2)"),
        (r"\sin\frac{\pi}{2}x", "where the function's argument ends", "x"),
        (r"\ln\sqrt{2}\theta", "where the function's argument ends", r"\theta"),
        ("y + v(1)", "counts from 0", "(1)"),
        ("y^2_1", "'y_1'", "y^2"),
        (r"x^2 \quad (3)", "missing between lines", "(3)"),
        ("(x - 1)^2_1", "subscript", "_1"),
        ("(x - 1)^+ y", "positive part or a power", "^+"),
        ("(x - 1)^- + 2", "negative part", "^-"),
        ("sin^{-1}(x)", "inverse or the reciprocal", "^{-1}"),
        ("1 + ln x/2", "needs brackets", "ln"),
        ("log(2, x)", "base", "log"),
        ("log(x+1,5)", "comma", ",5"),
        ("MAX(0; x - 1,5)", "comma", ",5"),
        ("norm((x - 1,5))", "comma", ",5"),
        ("E^2*x", "unknown variable", "E"),
        ("max x - y", "maximize =", "max"),
        ("f = max (x - 1)^2", "maximize =", "max"),
        ("max_speed - x", "unknown variable", "max_speed"),
        (r"\min_{x \ge 0} x", "unknown function", r"\min"),
        ("y = x^2", "cannot hold", "= x"),
        ("min x^2 s.t. x >= 1", "under constraints", "s.t."),
        ("v'*A*v", ".T", "'*A"),
        (r"v^\top A v", ".T", "^"),
        ("sum((A*v).^2)", "matrix product in MATLAB", "*v"),
        ("norm([v; v], 1)", "with commas", "[v"),
    ],
)
def test_a_refusal_points_at_the_users_own_text(text, said, marked):
    with pytest.raises(InputError) as caught:
        parse_formula(text, ARRAYS, sense="minimize")
    problem, excerpt, mark = str(caught.value).split("\n")
    assert said in problem and excerpt.strip() == text
    assert excerpt[mark.index("^") :].startswith(marked)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("x ∈ {0, 1}", "needs an interval"),
        ("x ∈ [0,5, 1]", "needs an interval"),
        ("0 <= x, y <= 1", "unclear"),
        ("x <= 1,5", "comma inside a number"),
        ("0,5 <= x", "comma inside a number"),
        ("x <= 1, 5", "listed with commas"),
        ("x, y <= x1, x2", "brackets"),
        ("x >= inf", "no number meets"),
        ("x == inf", "no number meets"),
        ("x != 1", "differ"),
        (r"x \neq 1", "differ"),
        ("[1 2]*[x; y] <= 4", "matrix product in MATLAB"),
    ],
)
def test_a_constraint_that_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        parse_constraint(text, SCALARS)


@pytest.mark.parametrize(
    "name",
    [
        *("E", "Pi", "PI", "min", "max", "minimize", "max_x", "min_cost", "ln", "log_2", "inf"),
        *("in", "and"),
        *("asin", "sec", "total", "amax", "return", "lambda", "k_", "k₊", "kᵃ", "k′", "v∞", "imes"),
    ],
)
def test_a_declared_name_hides_a_spelling(name):
    names, point = ["x", name], np.array([3.0, 4.0])
    meanings = {"N x": 12, "N -x": 1, "N+x": 7, "N^x": 64, "N^2 x": 48, "x\tN": 12}
    if name not in ("min", "max", "ln"):
        meanings["N(x + 1)"] = 16
    for text, expected in meanings.items():
        node = parse_formula(text.replace("N", name), names, sense="minimize")
        assert values(node, point) == pytest.approx([expected]), text
    (relation,) = parse_constraint(f"x <= {name}", names)
    assert values(relation.expression, point) == [-1]


def test_the_entropy_of_a_positive_part_is_flat_below_zero():
    program = Program([rewrite(parse_formula("entropy(pos(u))", ["u"]))], 1)
    points = np.array([[-1.0], [2.0]])
    gradient, hessian = program.derivatives(points, ExactSlopes(), np.ones((2, 1)))
    found = np.hstack([program.values(points), gradient, hessian])
    assert found == pytest.approx(np.array([[0, 0, 0], [-2 * log(2), -1 - log(2), -0.5]]))


@pytest.mark.parametrize("text", ["asin(u)", "acos(u)", "asinh(u)", "acosh(1 + u)", "atanh(u)"])
def test_an_inverse_function_has_its_slope_and_curvature(text):
    program = Program([rewrite(parse_formula(text, ["u"]))], 1)
    points, step = np.array([[0.3], [0.8]]), 1e-4
    behind, here, ahead = (program.values(points + k * step) for k in (-1, 0, 1))
    gradient, hessian = program.derivatives(points, ExactSlopes(), np.ones((2, 1)))
    assert gradient == pytest.approx((ahead - behind) / (2 * step), rel=1e-6)
    assert hessian.reshape(2, 1) == pytest.approx((ahead - 2 * here + behind) / step**2, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "start", "best"),
    [
        ("x - acosh(x)", 0, sqrt(2)),
        ("asin(x)^2 - 2*x*asin(0.6)/0.8", 5, 0.6),
        ("logaddexp(x, -2x)", 900, log(2) / 3),
    ],
)
def test_a_run_finds_the_domain_of_a_new_function(text, start, best):
    agents = [Agent(name, text, constraints=["x <= inf"], start=start) for name in "ab"]
    scenario = Scenario(agents, ["x"], method="admm")
    result = paretomesh.run(scenario, transport="memory")
    assert result.status == "converged" and result.x == pytest.approx([best], abs=1e-6)


@pytest.mark.parametrize("form", ["sigmoid(?)", "1 - 2*hypot(x, ?)^3", "(?)" + "^+" * 9])
def test_what_is_too_deep_for_pythons_stack_is_refused(form):
    texts = ["x"]
    for _ in range(63):
        texts.append(form.replace("?", texts[-1]))
    assert check_array_text(texts[8])
    with pytest.raises(InputError, match="nested more than"):
        parse_formula(texts[-1], ["x"])


def test_check_and_run_show_the_warnings(tmp_path):
    (tmp_path / "s.toml").write_text(
        r"""
        problem = { variables = ["x", "y"], constraints = ['x, y \ge 0', "LOG(y) >= 1"] }
        algorithm.method = "admm"
        [[agents]]
        name = "a"
        objective = "norm(x - 1, 1)"
        [[agents]]
        name = "b"
        maximize = '\max\; -\frac{1}{2} y^2'
        """
    )
    for command in (["check"], ["run", "--out", "out", "--transport", "memory"]):
        line = [sys.executable, "-m", "paretomesh", *command, "s.toml"]
        done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, check=True)
        said = " ".join((done.stdout + done.stderr).split())
        assert "of a reads 'norm(x - 1, 1)' as" in said and "reads 'LOG(y)' as" in said
    found = json.loads((tmp_path / "out/result.json").read_text())["points"][0]["x"]
    assert found == pytest.approx([1, e], abs=1e-5)
