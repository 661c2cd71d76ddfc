"""Stores what this release writes, for later releases to open: python make_sample.py NAME.zip

Add a sample whenever a stored type changes. Never replace one.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import paretomesh

# For the methods that take neither own variables nor budgets.
PLAIN = """\
format = 1
problem = { variables = ["x", "y"], lower = -10, constraints = ["x + y <= 3"] }
network.topology = "path"
algorithm = { method = "admm", step = 0.1, rounds = 400 }
changes = [{ round = 150, agent = "a", priorities = [1, 1, 4] }]
agents = [
  { name = "a", objective = "(x - 4)^2 + abs(y - 1)", priorities = [2, 1, 1] },
  { name = "b", objective = { quadratic = [2, 4], linear = [0, -8] }, constraints = ["y <= 1.5"] },
  { name = "c", objective = { least_squares = "data.csv", target = "t" } },
]
"""
COUPLED = """\
format = 1
problem = { variables = ["y"], parameters = { reach = 1 }, budgets = { power = "<= [3, 9]" } }
algorithm.rounds = 2000
changes = [{ round = 30, agent = "a", priorities = [1, 1, 4], parameters = { goal = [5, 2] } }]
[[agents]]
name = "a"
variables = { p = 2 }
parameters = { goal = [4, 1] }
objective = "sumsq(p - goal) + abs(y - 1)"
contributes = { power = "p" }
[[agents]]
name = "b"
variables = { p = 2 }
maximize = "-sumsq(p - 1) - y^2"
constraints = ["abs(p - a.p) <= reach"]
contributes = { power = "p" }
[[agents]]
name = "c"
variables = ["x"]
objective = { least_squares = "data.csv", target = "t" }
"""
DATA = "x,y,t\n1,0,2\n0,1,3\n1,1,4\n"


async def interrupt(scenario, method, out):
    control = paretomesh.Control()
    running = asyncio.create_task(
        paretomesh.run_async(scenario, method=method, out=out, control=control)
    )
    while control.round < 20:
        await asyncio.sleep(0)
    control.stop()
    assert (await running).status == "interrupted"


def fill(folder):
    plain, coupled = folder / "plain.toml", folder / "team.toml"
    plain.write_text(PLAIN)
    coupled.write_text(COUPLED)
    (folder / "data.csv").write_text(DATA)
    for method, scenario in (("priority-gradient", plain), ("nids", plain), ("admm", coupled)):
        paretomesh.run(scenario, method=method, out=folder / f"finished-{method}", reference=True)
        asyncio.run(interrupt(scenario, method, folder / f"interrupted-{method}"))
    paretomesh.sweep(coupled, points=4, out=folder / "finished-front")
    deploy = [sys.executable, "-m", "paretomesh", "deploy", "team.toml", "--out", "deployment"]
    subprocess.run(deploy, cwd=folder, check=True)
    for path in folder.rglob("secret.key"):  # no secret is ever committed; the test makes new ones
        key = json.loads(path.read_text())
        key["secrets"]["secret_key"] = None
        path.write_text(json.dumps(key))


def is_needed(path):
    made_afresh = path.name in ("report.html", "log.jsonl") or "image" in path.parts
    return path.is_file() and not made_afresh


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        fill(Path(scratch))
        for file in sorted(filter(is_needed, Path(scratch).rglob("*"))):
            archive.write(file, file.relative_to(scratch))
