"""`one_partition`: which profiles need it, and that it never changes under their tracks."""

import json
from functools import partial

from kalmand.cluster.broker import Broker
from kalmand.cluster.layout import Layout
from kalmand.config import ConfigError
from kalmand.tracking.engine import Engine

_NOTE = "one_partition"


def check_alerts(router: Engine) -> None:
    for name, plan in router.plans.items():
        if plan.settings.alerts.approach_distance and not plan.settings.one_partition:
            where = f"profiles.{name}" if name in router.config.profiles else "defaults"
            raise ConfigError(
                f"{where}.alerts.approach_distance: approach alerts compare tracks, which a cluster spreads over its "
                f"partitions; set {where}.one_partition = true"
            )


async def noted_profiles(broker: Broker, layout: Layout) -> list[str]:
    """Those that the cluster keeps in one partition. A gateway can read this while there is no worker to ask."""
    info = await broker.persist("read the layout", partial(broker.js.stream_info, f"KV_{layout.leases}"))
    return list(json.loads((info.config.metadata or {}).get(_NOTE, "[]")))


async def note_profiles(broker: Broker, layout: Layout, names: list[str]) -> None:
    async def write() -> None:
        config = (await broker.js.stream_info(f"KV_{layout.leases}")).config
        await broker.js.update_stream(config.evolve(metadata=(config.metadata or {}) | {_NOTE: json.dumps(names)}))

    await broker.persist("write the layout", write)
