"""What earlier releases stored still opens, whole. See make_sample.py."""

import contextlib
import json
import zipfile
from pathlib import Path

import pytest
import zmq

import paretomesh
from support.problems.teams import Running, cli

SAMPLES = sorted(Path(__file__).parent.glob("*.zip"))
METHODS = ("priority-gradient", "nids", "admm")


@pytest.fixture(params=SAMPLES, ids=lambda path: path.stem)
def sample(request, tmp_path):
    with zipfile.ZipFile(request.param) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def stored(sample, name):
    return json.loads((sample / f"finished-{name}" / "result.json").read_text())


def holds(new, old):
    """Later releases may add keys."""
    if isinstance(old, dict):
        return all(holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return all(holds(*pair) for pair in zip(new, old, strict=True))
    return new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old)


def assert_same_answer(document, expected):
    assert (document["status"], document["changes"]) == (expected["status"], expected["changes"])
    assert document["points"][0]["x"] == pytest.approx(expected["points"][0]["x"], abs=1e-7)
    for name, budget in expected["points"][0].get("budgets", {}).items():
        found = document["points"][0]["budgets"][name]
        assert found["price"] == pytest.approx(budget["price"], abs=1e-6)


def test_there_is_a_sample():
    assert SAMPLES


def test_finished_runs_load_and_report(sample):
    for name in (*METHODS, "front"):
        loaded = paretomesh.Result.load(sample / f"finished-{name}")
        assert holds(json.loads(loaded.to_json()), stored(sample, name))
    assert cli("report", "finished-front", cwd=sample).returncode == 0
    assert (sample / "finished-front" / "report.html").exists()


@pytest.mark.parametrize("method", METHODS)
def test_checkpoints_resume(sample, method):
    result = paretomesh.resume(sample / f"interrupted-{method}")
    assert "Went back to a checkpoint" in (result.folder / "log.jsonl").read_text()
    assert_same_answer(json.loads(result.to_json()), stored(sample, method))


def test_the_scenario_runs(sample):
    result = paretomesh.run(sample / "team.toml")
    assert_same_answer(json.loads(result.to_json()), stored(sample, "admm"))


def give_new_keys(deployment):
    members = [*deployment.rglob("agent.json"), *deployment.rglob("orchestrator.json")]
    for member in members:
        public, secret = (key.decode() for key in zmq.curve_keypair())
        old = json.loads(member.read_text())["station"]["public_key"]
        for other in members:
            other.write_text(other.read_text().replace(old, public))
        key = json.loads((path := member.with_name("secret.key")).read_text())
        key["secrets"]["secret_key"] = secret
        path.write_text(json.dumps(key))
        path.chmod(0o600)


def test_the_deployment_runs(sample):
    give_new_keys(sample / "deployment")
    with contextlib.ExitStack() as stack:
        for name in "abc":
            stack.enter_context(Running("agent", f"deployment/agents/{name}", cwd=sample, out=name))
        done = cli("orchestrator", "deployment/orchestrator", "--json", cwd=sample)
    assert_same_answer(json.loads(done.stdout), stored(sample, "admm"))
