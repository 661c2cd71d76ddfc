"""What `deploy` writes, and what it refuses. Nothing here starts a process."""

import json
import os
import re
import stat
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml

import paretomesh
from paretomesh.agents.problem import build_problem
from paretomesh.orchestrator.deployment import bundle
from paretomesh.orchestrator.deployment.member_folder import (
    read_agent_folder,
    read_orchestrator_folder,
)
from support.deployments import command, deploy
from support.needs import SOURCE_FOLDERS
from support.problems.teams import Quadratics, toml_value

PROJECT = Path(__file__).parents[3]


def contents(folder):
    return b"\n".join(path.read_bytes() for path in folder.rglob("*") if path.is_file()).decode(
        errors="replace"
    )


def scenario(folder, objectives, **more):
    agents = [{"name": name, "objective": given} for name, given in objectives.items()]
    document = {"problem": {"variables": 1}, "algorithm": {"step": 0.01, "rounds": 5}} | more
    lines = [f"{key} = {toml_value(v)}\n" for key, v in (document | {"agents": agents}).items()]
    (folder / "team.toml").write_text("".join(lines))
    return folder / "team.toml"


def services(out):
    return yaml.safe_load((out / "docker-compose.yml").read_text())["services"]


def test_a_folder_holds_nothing_of_another_member(tmp_path):
    team = Quadratics(agents=5, seed=3)
    out = deploy(team.write(tmp_path), tmp_path / "out")
    homes = [out / "agents" / name for name in team.names]
    texts = {home: contents(home) for home in (*homes, out / "orchestrator", out / "image")}
    texts[out] = (out / "docker-compose.yml").read_text()
    for index, home in enumerate(homes):
        folder = read_agent_folder(home)
        private = [team.formula(index), folder.secrets.secret_key]
        private += [repr(float(folder.part.spec.priorities[0, 0])), f" {team.starts[index, 0]},"]
        for secret in private:
            assert [place for place, text in texts.items() if secret in text] == [home], secret
        assert set(folder.node.peers) == {"hub", *(f"a{n}" for n in team.graph[index])}
        assert folder.node.bind[0] == "127.0.0.1"
        assert folder.secrets.secret_key not in repr(folder)


def test_keys_are_private_fresh_and_ignored_by_git(tmp_path):
    path, umask = Quadratics(agents=2).write(tmp_path), os.umask(0)
    try:
        keys = [key for name in "ab" for key in deploy(path, tmp_path / name).rglob("*.key")]
    finally:
        os.umask(umask)
    assert [stat.S_IMODE(key.stat().st_mode) for key in keys] == [0o600] * 6
    assert len({json.loads(key.read_text())["secrets"]["secret_key"] for key in keys}) == 6
    subprocess.run(["git", "init", "-q"], cwd=tmp_path, check=True)
    listed = subprocess.check_output(["git", "status", "--porcelain", "-uall"], cwd=tmp_path)
    assert listed == b"?? team.toml\n"


def test_each_container_gets_its_own_folder_no_port_and_a_user_that_owns_the_key(tmp_path):
    out = deploy(Quadratics(agents=2).write(tmp_path), tmp_path / "out")
    found = services(out)
    assert {name: [v.split(":")[0] for v in s["volumes"]] for name, s in found.items()} == {
        "agent-a0": ["./agents/a0", "./agents/a0/state"],
        "agent-a1": ["./agents/a1", "./agents/a1/state"],
        "orchestrator": ["./orchestrator", "./runs"],
    }
    for service in found.values():
        owner = (out / service["volumes"][0].split(":")[0] / "secret.key").stat().st_uid
        assert owner != 0 and f":-{owner}:" in service["user"] and "ports" not in service


def test_the_top_level_compose_file_has_the_services_that_robots_dials(tmp_path):
    shipped = services(PROJECT)
    assert shipped.keys() - {"setup"} == services(deploy("robots", tmp_path / "out")).keys()
    for name, service in shipped.items():
        assert "ports" not in service
        if name.startswith("agent-"):
            assert service["volumes"] == [f"{name.removeprefix('agent-')}:/deployment/agent"]


def test_the_image_gets_every_installed_module(tmp_path):
    (wheel,) = (deploy("paper-1", tmp_path / "out") / "image").glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    for folder in SOURCE_FOLDERS:
        prefix = "paretomesh" if folder == "paretomesh" else f"paretomesh/{folder}"
        files = (PROJECT / folder).rglob("*.py")
        assert {f"{prefix}/{file.relative_to(PROJECT / folder)}" for file in files} <= names


NAMES = [
    *("two words", "it's", 'say "hi"', "$HOME", "${X:?}", "$(id)", "../../up", "/etc", "..", "."),
    *("机器人", "робот", "🤖", "a:b", "a/b", "a_b", "A_B", "-rf", "#x: [y]", "back\\slash", "~"),
    *("orchestrator", "broker", "é" * 200, "é" * 199, "1", "yes"),
]


def test_any_name_gives_a_deployment_that_stays_inside(tmp_path):
    home = tmp_path / "deep" / "er"
    home.mkdir(parents=True)
    out = deploy(scenario(home, dict.fromkeys(NAMES, "x1^2")), home / "out")
    outside = {path for path in tmp_path.rglob("*") if out not in (path, *path.parents)}
    assert outside == {home.parent, home, home / "team.toml"}
    found = services(out)
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,40}[a-z0-9]", name) for name in found)
    del found["orchestrator"]
    mounts = [service["volumes"][0].split(":") for service in found.values()]
    assert all(len(mount) == 3 and "$" not in mount[0].replace("$$", "") for mount in mounts)
    assert all("z" in mount[2].split(",") for mount in mounts)  # SELinux's label
    folders = [out / mount[0].replace("$$", "$") for mount in mounts]
    assert [read_agent_folder(folder).part.spec.name for folder in folders] == NAMES
    assert len({folder.name.casefold() for folder in folders}) == len(NAMES)
    assert {"two words", "$HOME", "机器人", "a_b"} <= {folder.name for folder in folders}


def test_data_travels_only_with_its_agent(tmp_path):
    for name, value in (("a", "1234.5625"), ("b", "8765.4375")):
        (tmp_path / f"{name}.csv").write_text(f"x1,y\n1,{value}\n2,3\n")
    objectives = {name: {"least_squares": f"{name}.csv", "target": "y"} for name in "ab"}
    out = deploy(scenario(tmp_path, objectives), tmp_path / "out")
    homes = (out / "agents/a", out / "agents/b", out / "orchestrator")
    assert ["1234.5625" in contents(home) for home in homes] == [True, False, False]
    assert ["8765.4375" in contents(home) for home in homes] == [False, True, False]


SHARED = """\
from pathlib import Path
import numpy as np
from deployed_tools.scale import factor

def first(x):
    return factor * (x[0] - np.loadtxt(Path(__file__).parent / "data" / "first.txt")) ** 2

def second(x):
    import deployed_secret, pandas
    return (x[0] - 222.5) ** 2 + deployed_secret.offset

def third(x):
    return 2 * first(x)

if __name__ == "__main__":
    print(first([0]), second([0]), open("team.toml").read())
"""


def test_code_travels_with_what_it_needs_and_without_the_functions_of_others(tmp_path, capsys):
    source = tmp_path / "source"
    files = {
        "costs.py": SHARED,
        "deployed_tools/__init__.py": "",
        "deployed_tools/scale.py": "from .units import factor\n",
        "deployed_tools/units.py": "factor = 3\n",
        "deployed_tools/unused.py": "",
        "deployed_secret.py": "offset = 7\n",
        "data/first.txt": "11\n",
    }
    for name, text in files.items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_text(text)
    path = scenario(source, {n: {"python": f"costs.py:{n}"} for n in ("first", "second", "third")})
    code, said = command(capsys, "deploy", path, "--out", tmp_path / "out")
    assert code == 0
    source.rename(tmp_path / "gone")
    agents = (tmp_path / "out").rename(tmp_path / "moved") / "agents"

    def copied(name):
        code = agents / name / "code"
        return {str(file.relative_to(code)) for file in code.rglob("*") if file.is_file()}

    assert copied("first") == files.keys() - {"deployed_secret.py", "deployed_tools/unused.py"}
    assert copied("second") == files.keys() - {"data/first.txt", "deployed_tools/unused.py"}
    assert ["222.5" in contents(agents / n) for n in ("first", "second")] == [False, True]
    assert "def first" not in contents(agents / "second") + contents(agents.parent / "orchestrator")
    assert "copied into the folders of first, second, third" in said
    assert "costs.py:first could not be kept out" in said and "imports pandas" in said
    problem = build_problem(read_agent_folder(agents / "third").part.spec)
    assert problem.value(np.array([[1.0]])) == [2 * 3 * 10**2]


HOSTS = """\
[orchestrator]
address = "base.example:7000"
bind = "0.0.0.0"

[agents]
"Zoë" = "192.0.2.5"
b = { address = "[2001:db8::1]:7002", bind = "[::]:9002" }
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_hosts_file_sets_where_to_listen_apart_from_where_to_dial(tmp_path, encoding):
    (tmp_path / "my hosts.toml").write_bytes(HOSTS.replace("\n", " \r\n").encode(encoding))
    path = scenario(tmp_path, {"Zoë": "x1^2", "b": "x1^2"})
    out = deploy(path, tmp_path / "out", hosts_file=tmp_path / "my hosts.toml")
    hub = read_orchestrator_folder(out / "orchestrator").node
    zoe, b = (read_agent_folder(out / "agents" / name).node for name in ("Zoë", "b"))
    assert [hub.bind, zoe.bind, b.bind] == [("0.0.0.0", 7000), ("192.0.2.5", 17401), ("::", 9002)]
    assert [peer.address for peer in zoe.peers.values()] == [
        ("base.example", 7000),
        ("2001:db8::1", 7002),
    ]


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ('"Zoë" = "192.0.2.5"', "", "agents['Zoë']: has no address"),
        ('"Zoë"', "Zoe", "Did you mean 'Zoë'?"),
        ("192.0.2.5", "base.example:7000", "both have the address"),
        ("192.0.2.5", "192.0.2.5:70000", "no port 70000"),
        ("192.0.2.5", "192.0.2.500", "is not an address"),
        ("192.0.2.5", "a;b:1", "is not an address"),
        ("192.0.2.5", "0.0.0.0:5", "peers cannot dial 0.0.0.0"),
        ('bind = "0.0.0.0"', "port = 5", 'address = "HOST:PORT"'),
        ("[orchestrator]", "format = 2\n[orchestrator]", "upgrade"),
        ("[agents]", "[agent]", "Did you mean 'agents'?"),
    ],
)
def test_a_bad_hosts_file_is_refused_by_name(tmp_path, capsys, old, new, expected):
    hosts, out = tmp_path / "hosts.toml", tmp_path / "out"
    hosts.write_text(HOSTS.replace(old, new))
    path = scenario(tmp_path, {"Zoë": "x1^2", "b": "x1^2"})
    code, said = command(capsys, "deploy", path, "--hosts", hosts, "--out", out)
    assert code == 2 and expected in said and "hosts.toml" in said and not out.exists()


def test_transport_options_and_credentials_go_only_where_they_belong(tmp_path):
    (tmp_path / "a.password").write_text("open sesame\n")
    (tmp_path / "hosts.toml").write_text(
        '[mqtt]\nbroker = "fleet.example:1883"\n'
        '[agents.a.mqtt]\nusername = "a"\npassword_file = "a.password"\n'
    )
    network = {"mqtt": {"broker": "old.example:1", "prefix": "fleet"}}
    path = scenario(tmp_path, dict.fromkeys("abc", "x1^2"), network=network)
    out = deploy(path, tmp_path / "out", transport="mqtt", hosts_file=tmp_path / "hosts.toml")
    a, b, c = (read_agent_folder(out / "agents" / name) for name in "abc")
    assert b.node.options.items() >= {"broker": "fleet.example:1883", "prefix": "fleet"}.items()
    password = Path(a.node.options["password_file"])
    assert password.is_relative_to(a.path) and stat.S_IMODE(password.stat().st_mode) == 0o600
    assert contents(out).count("open sesame") == 1 and "broker" not in services(out)
    key = a.secrets.link_keys["a1"]
    assert key == b.secrets.link_keys["a0"] and contents(out).count(key) == 2
    assert len({*a.secrets.link_keys.values(), *c.secrets.link_keys.values()}) == 5


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--transport", "memory"], "only inside one process"),
        (["--transport", "zenho"], "Did you mean 'zenoh'?"),
        (["--broker", "localhost:1883"], "--transport mqtt"),
        (["--transport", "mqtt", "--hosts", "empty.toml"], "need a broker"),
        (["--points", "3", "--follow"], "a sweep cannot"),
    ],
)
def test_what_cannot_be_deployed_is_refused(tmp_path, monkeypatch, capsys, options, expected):
    monkeypatch.chdir(tmp_path)
    Path("empty.toml").touch()
    code, said = command(capsys, "deploy", "paper-1", "--out", "out", *options)
    assert code == 2 and expected in said and not Path("out").exists()


def test_keys_are_never_overwritten_and_a_failure_leaves_nothing(tmp_path, monkeypatch):
    before = contents(deploy("paper-1", tmp_path / "out"))
    with pytest.raises(paretomesh.InputError, match="never overwritten"):
        deploy("paper-1", tmp_path / "out")
    assert contents(tmp_path / "out") == before

    def full_disk(*_):
        raise OSError(28, "No space left on device", "docker-compose.yml")

    monkeypatch.setattr(bundle, "compose_file", full_disk)
    with pytest.raises(paretomesh.ParetomeshError, match="No space"):
        deploy("paper-1", tmp_path / "other")
    assert not (tmp_path / "other").exists()
