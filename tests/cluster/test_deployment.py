"""Nothing here runs Docker or Kubernetes. It checks the commands and settings that their files hold."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from kalmand.cli.cluster_flags import cluster_config
from kalmand.cli.main import build_parser
from tests.support import ROOT

FOLDER = ROOT / "deploy" / "cluster"


def compose():
    services = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]
    return [services[name]["command"] for name in ("gateway", "worker")], services["nats-1"]["environment"]


def kubernetes():
    files = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
    specs = [each["spec"] for name in files for each in yaml.safe_load_all((FOLDER / name).read_text())]
    containers = {
        each["name"]: each for spec in specs if "template" in spec for each in spec["template"]["spec"]["containers"]
    }
    environment = {each["name"]: each.get("value", "nats-1") for each in containers["nats"]["env"]}
    return [containers[name]["args"] for name in ("gateway", "worker")], environment


@pytest.mark.parametrize("read", [compose, kubernetes])
def test_commands_and_settings_parse(read):
    commands, environment = read()
    for words in commands:
        words = [word.replace("/etc/kalmand/cluster", str(FOLDER)) for word in words]
        config = cluster_config(build_parser(words[0]).parse_args(words))
        assert (config.daemon.http, config.cluster.replicas) == ("0.0.0.0:7704", 3)
    checking = [Path(sys.executable).with_name("nats-server"), "-t", "--config", FOLDER / "nats.conf"]
    checked = subprocess.run(checking, env=environment, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
