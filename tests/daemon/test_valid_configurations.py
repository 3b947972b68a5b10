"""What `check-config` calls valid starts and tracks, and what cannot start is refused by its key."""

import os
import random

import pytest
import tomli_w

from kalmand import Config, ConfigError, Engine
from kalmand.cli.main import main
from kalmand.serving.preflight import check_startable
from kalmand_clients import AsyncControl, AsyncPublisher, AsyncSubscriber

SCHEMA = Config.model_json_schema()
NUMBERS = {
    "integer": [0, 1, 2, 7, 1000, 2**15, 2**31, 10**7, 3 * 10**8, 10**10, 9 * 10**18, 2**64],
    "number": [0.0, 1e-300, 1e-9, 0.5, 1 - 1e-16, 3.0, 1e9, 1e300],
}
TEXTS = {
    "filter": ["kalman", "auto"],
    "connect": ["127.0.0.1:9", "tcp://127.0.0.1", "tcp://*:9", "tcp://127.0.0.1:0", "ipc://", "ipc://absent"],
    "state_dir": ["state", "deep/state", "file", "file/state", "", "\0"],
    "zones": ['{"type": "Polygon", "coordinates": [[[0, 0], [9, 0], [0, 9]]]}', "absent.json"],
}
DRAWS = int(os.environ.get("KALMAND_DRAWS", "12"))


def candidates(node, path=()):
    """Each key of the schema, with values at and far beyond its bounds."""
    node = SCHEMA["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
    for key, inner in node.get("properties", {}).items():
        yield from candidates(inner, (*path, key))
    for inner in node.get("anyOf", ()):
        yield from candidates(inner, path)
    kind, bounds = node.get("type"), [node[key] for key in ("minimum", "maximum") if key in node]
    if kind == "array":
        yield from ((path, [value]) for _, value in candidates(node["items"], path))
    values = {"boolean": [True, False], "string": node.get("enum") or TEXTS.get(path[-1] if path else "", [])}
    yield from ((path, value) for value in (values | NUMBERS).get(kind, []) + bounds)


CANDIDATES = [each for each in candidates(SCHEMA) if each[0][0] != "cluster" and each[0][1] != "frame"]


def drawn(seed, folder):
    """Keys are added one by one, and each is kept if the whole is still called valid."""
    config = Config.of({"defaults": {"filter": "kalman"}}, folder)
    for (table, *keys), value in random.Random(seed).sample(CANDIDATES, 60):
        for key in reversed(keys):
            value = {key: value}
        try:
            changed = config.changed(**{table: value})
            check_startable(changed, Engine(changed).plans.values())
        except ConfigError:
            continue
        config = changed
    return config.tables()


@pytest.mark.parametrize("seed", range(DRAWS))
async def test_what_is_called_valid_starts_and_tracks(seed, daemon, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    print(tables := drawn(seed, tmp_path))
    started = await daemon(**tables)
    settings, z = started.config.daemon, [1.0, 2.0][: 2 if "plane" in started.engine.plans else 1]
    async with (
        AsyncSubscriber(settings.results, "gate/") as gate,
        AsyncPublisher(settings.measurements, "s") as publisher,
        AsyncControl(settings.control) as control,
    ):
        verdicts = []
        for message in ({"id": "a", "t": 0, "z": z}, {"id": "a", "t": 1, "z": z}, {"t": 2, "z": [z]}):
            await publisher.send(**message)
            verdicts += (await gate.receive(30))["status"]
        assert verdicts[0] == "started" and verdicts[1] not in ("invalid", "refused")
        assert (await control.status())["received"] >= 3
    started.pulse(second_has_passed=True)
    assert "unexpected" not in caplog.text


@pytest.mark.parametrize(
    ("table", "key", "value"),
    [
        ("daemon", "publish_queue", 10**10),
        ("limits", "message_bytes", 9 * 10**18),
        ("daemon", "connect", ["127.0.0.1:9"]),
        ("daemon", "state_dir", "kalmand.toml"),
        ("limits", "memory", "10 MB"),
        ("limits", "reply_bytes", 2**64),
        ("daemon", "http", "7704"),
        ("daemon", "control", "tcp://localhost:7702"),
        ("daemon", "results", "tcp://127.0.0.1:77020"),
        ("daemon", "results", "ipc:///no/such/folder/results"),
    ],
)
def test_what_cannot_start_is_refused_by_its_key(tmp_path, capsys, table, key, value):
    (tmp_path / "kalmand.toml").write_text(tomli_w.dumps({table: {key: value}}))
    for command in ("check-config", "serve"):
        assert main([command, "--config", str(tmp_path / "kalmand.toml")]) == 1
        assert f"{table}.{key}" in capsys.readouterr().err
