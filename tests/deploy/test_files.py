"""The deployment files, as far as they can be checked without a container engine or a running systemd."""

import json
import re
import shlex
import subprocess

import pytest
import yaml

from kalmand.cli.main import build_parser
from tests.programs import need
from tests.support import KALMAND, ROOT, run_command

DEPLOY = ROOT / "deploy"
UNIT = (DEPLOY / "systemd/kalmand.service").read_text()


@pytest.mark.parametrize("name", ["vessels", "aircraft", "radar"])
def test_example_configurations(name):
    assert "sensors" in run_command("check-config", DEPLOY / "configs" / f"{name}.toml")


def test_systemd_unit(tmp_path):
    (unit := tmp_path / "kalmand.service").write_text(UNIT.replace("/opt/kalmand/bin/kalmand", KALMAND))
    for words in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run([need("systemd-analyze"), *words, unit], capture_output=True, text=True)
        assert done.returncode == 0 and "kalmand.service" not in done.stderr, done.stdout + done.stderr


def test_commands_and_paths_exist():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    commands = [service["command"] for service in services if "build" in service]
    commands.append(json.loads(re.search("^CMD (.*)", dockerfile, re.M)[1]))
    commands.append(shlex.split(re.search("^ExecStart=(.*)", UNIT, re.M)[1])[1:])
    for words in commands:
        assert build_parser(words[0]).parse_args(words).command == words[0]
    mounted = [volume.split(":")[0] for service in services for volume in service.get("volumes", ())]
    assert all((DEPLOY / path).is_dir() for path in mounted if path.startswith("."))
    copied = [path for line in re.findall(r"^COPY (?!--)(.*) \S+$", dockerfile, re.M) for path in line.split()]
    assert all((ROOT / path).exists() for path in copied)
    assert set(copied) == set(re.findall("^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M))
