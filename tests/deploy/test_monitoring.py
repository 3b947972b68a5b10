"""The alert rules and the dashboard, against a real Prometheus that scrapes a real daemon."""

import json
import math
import re
import subprocess
import urllib.parse
import urllib.request

import yaml

from kalmand_clients import Control
from tests.programs import need, running
from tests.support import KALMAND, ROOT, free_ports, wait_until

PROMETHEUS = ROOT / "deploy" / "prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
FIGURES = {
    "rows": "kalmand_sensor_measurements_total",
    "silence": "kalmand_sensor_silence_seconds",
    "mean_nis": "kalmand_sensor_mean_nis",
    "measured_sigma": "kalmand_sensor_measured_sigma",
}


def promtool(*words, text=None):
    done = subprocess.run([need("promtool"), *words], input=text, capture_output=True, text=True, cwd=PROMETHEUS)
    assert done.returncode == 0, done.stdout + done.stderr


def test_rules():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "alerts.test.yml")
    tested = re.findall(r"alertname: (\w+)", (PROMETHEUS / "alerts.test.yml").read_text())
    assert tested == [rule["alert"] for rule in RULES]


def dashboard_queries():
    dashboard = json.loads((ROOT / "deploy/grafana/dashboards/kalmand.json").read_text())
    for panel in dashboard["panels"]:
        for target in panel["targets"]:
            yield re.sub(r"\$(instance|profile)", ".*", target["expr"]).replace("$__rate_interval", "30s")


def test_every_query_returns_data(serve, tmp_path):
    program = need("prometheus")
    daemon = serve("--filter", "maneuver", "--sigma", 30, "--state-dir", tmp_path / "state")
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["global"]["scrape_interval"] = "250ms"
    config["rule_files"] = [str(PROMETHEUS / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"][0]["targets"] = [daemon.http]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_ports(1)[0]}"
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def has_data(query):
        try:
            with opener.open(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}") as reply:
                return any(math.isfinite(float(series["value"][1])) for series in json.load(reply)["data"]["result"])
        except OSError:
            return False

    flags = [f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"]
    with (
        running(program, *flags, f"--web.listen-address={address}", "--log.level=error"),
        running(KALMAND, "simulate", "--speed", 20, "--duration", 2000, "--to", daemon.measurements),
    ):
        # A rule that names a metric or label that the daemon lacks would pass its own test, and never fire.
        selectors = [found for rule in RULES for found in re.findall(r"(?:\bup|kalmand_\w+)(?:\{.*?\})?", rule["expr"])]
        with Control(daemon.control) as control:
            wait_until(lambda: sum(control.status()["counts"].values()) > 500)
            sensor = control.status()["sensors"][0]
        unknown = [metric for key, metric in FIGURES.items() if sensor[key] in (None, [], {})]  # these have no sample
        for query in [*dashboard_queries(), *selectors]:
            if any(metric in query for metric in unknown):
                continue
            wait_until(lambda query=query: has_data(query), what=query)
    promtool("check", "metrics", text=daemon.get("/metrics")[1])
