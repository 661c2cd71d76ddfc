"""Run the paper's twenty settings over ZeroMQ, and print its Table II beside the results."""

import csv
import sys
import time
from importlib.resources import files

import paretomesh

X_TOLERANCE = 0.15  # the paper prints its priorities to three decimals, and computed before that
OBJECTIVE_TOLERANCE = 0.004

table = (files("paretomesh.scenarios.bundled") / "paper-table-2.csv").read_text().splitlines()
print("Running 20 settings for 100,000 rounds, with two agents over ZeroMQ ...", flush=True)
result = paretomesh.sweep("paper-1", out=time.strftime("runs/paper-1-%Y%m%d-%H%M%S"))
if not result.ok:
    sys.exit(f"{result.status}: {result.message}")

print(f"\n{'':10}{'x':^20}{'weighted objective':^22}")
print(f"{'#':>2}{'w1':>7}{'paper':>10}{'ours':>10}{'paper':>10}{'ours':>10}")
matches = 0
for row, point in zip(csv.DictReader(table), result.points, strict=True):
    x, objective = float(row["x_reached"]), float(row["weighted_reached"])
    matches += (
        abs(point.x[0] - x) <= X_TOLERANCE
        and abs(point.weighted_objective / objective - 1) <= OBJECTIVE_TOLERANCE
    )
    print(
        f"{row['setting']:>2}{point.priorities[0]:7.3f}{x:10.2f}{point.x[0]:10.2f}"
        f"{objective:10.0f}{point.weighted_objective:10.0f}"
    )
print(
    f"\n{matches} of {len(result.points)} rows match Table II (x within {X_TOLERANCE}, weighted "
    f"objective within {OBJECTIVE_TOLERANCE:.1%}), in {result.seconds:.1f} s."
)
print(f"Report: {result.folder / 'report.html'}")
sys.exit(matches < len(result.points))
