"""The conditions that exactly-once rests on, each forced on a real server."""

import asyncio

import msgpack
import nats.errors
import numpy as np
import pytest
from nats.js.errors import APIError

from kalmand.cluster.broker import stop
from kalmand.cluster.formats import join, squeeze, unseal
from kalmand.cluster.gateway.journal import Journal
from kalmand.cluster.gateway.relay import Relay
from kalmand.cluster.layout import provide_layout
from kalmand.cluster.stream_reader import StreamReader
from kalmand.cluster.worker.leases import Leases, Members
from kalmand.cluster.worker.ledger import Fenced, Ledger
from kalmand.cluster.worker.partition_engine import PartitionEngine, Place
from kalmand_protocols import KalmandError
from tests.cluster.rig import eventually


async def holds():
    return True


async def everything(broker, stream):
    stored = []
    async with StreamReader(broker, stream, 0, 2**20) as reader:
        while more := await reader.read():
            stored += more
    return stored


async def reports(broker, stream):
    parts = []
    return [whole for each in await everything(broker, stream) if (whole := join(parts, unseal(each.payload, "")))]


def after_next_publish(broker, monkeypatch, act):
    """`act` runs when the server has stored the message, before the writer hears of it."""
    publish, acts = broker.js.publish, [act]

    async def once(*arguments, **keywords):
        acknowledgement = await publish(*arguments, **keywords)
        if acts:
            await acts.pop()()
        return acknowledgement

    monkeypatch.setattr(broker.js, "publish", once)


async def lose_it():
    raise nats.errors.TimeoutError


async def test_a_former_owner_can_write_neither_results_nor_snapshots(broker, layout):
    old, new, third = (Ledger(broker, layout.results(0), name) for name in "abc")
    await old.take_over(holds)
    await old.commit(b"first", 5, [{"name": "kept"}])
    await new.take_over(holds)
    for stale in (old.commit(b"stale", 9), old.commit(b"", 5, [{"name": "stale"}])):
        with pytest.raises(Fenced):
            await stale
    await new.commit(b"second", 9)
    await third.take_over(holds)
    assert (third.through, third.snapshots) == (9, [{"name": "kept"}])
    assert await reports(broker, layout.results(0)) == [b"first", b"second"]


async def test_a_worker_paused_while_taking_over_does_not_fence_its_successor(broker, layout):
    slow, quick, answers = Ledger(broker, layout.results(0), "a"), Ledger(broker, layout.results(0), "b"), [False, True]

    async def renew_and_be_paused():
        if answers[-1]:
            await quick.take_over(holds)
        return answers.pop()

    with pytest.raises(Fenced):
        await slow.take_over(renew_and_be_paused)
    await quick.commit(b"goes on", 1)


async def test_half_a_report_counts_for_nothing(broker, layout, monkeypatch):
    old, new = Ledger(broker, layout.results(0), "a"), Ledger(broker, layout.results(0), "b")
    large = bytes(range(256)) * 10_000
    await old.take_over(holds)
    after_next_publish(broker, monkeypatch, lambda: new.take_over(holds))
    with pytest.raises(Fenced):
        await old.commit(large[:-600_000], 7)
    assert new.through == 0
    await new.commit(large, 7)
    assert await reports(broker, layout.results(0)) == [large]


async def test_results_are_stored_once_when_the_acknowledgement_is_lost(broker, layout, monkeypatch):
    ledger = Ledger(broker, layout.results(0), "a")
    await ledger.take_over(holds)
    after_next_publish(broker, monkeypatch, lose_it)
    await ledger.commit(b"once", 1)
    await ledger.commit(b"next", 2)
    assert await reports(broker, layout.results(0)) == [b"once", b"next"]


async def test_an_input_is_applied_once_when_the_acknowledgement_is_lost(broker, config, layout, monkeypatch):
    journal = Journal(broker, layout.inputs(0), "gateway")
    after_next_publish(broker, monkeypatch, lose_it)
    journal.append({"op": "flush"}, rows=1)
    writing = asyncio.create_task(journal.run())
    await eventually(lambda: journal.stored_rows)
    await stop([writing])
    stored, core = await everything(broker, layout.inputs(0)), PartitionEngine(None, Place(), config.folder, None)
    assert len(stored) == 2
    assert [record["op"] for each in stored for record in core.inputs_of(each)].count("flush") == 1


async def test_the_server_expires_a_lease_and_a_late_release_spares_the_next_holder(broker, config, layout):
    leases = Leases(broker, layout)
    first, second = leases.of_partition(0), leases.of_partition(0)
    assert await first.renew()
    await eventually(second.renew)
    await provide_layout(broker, config.changed(cluster={"lease": 600.0}).cluster)
    assert await second.renew()
    assert not await first.renew()
    await first.release()
    assert (await leases.read_members()).taken == {0}
    await second.release()
    assert (await leases.read_members()).taken == set()


def test_workers_beyond_the_partitions_stand_by():
    members = Members(["a", "b", "c"], set())
    assert [[members.share(name, count) for name in "abcd"] for count in (1, 8)] == [[1, 0, 0, 0], [3, 3, 2, 0]]


async def test_a_full_journal_refuses_while_full_results_keep_the_newest(broker, layout):
    payload = msgpack.packb(bytes(broker.part_bytes))
    for _ in range(6):
        await broker.js.publish(layout.results(0).subject, payload)
    assert [each.sequence for each in await everything(broker, layout.results(0))] == [3, 4, 5, 6]
    with pytest.raises(APIError, match="maximum bytes"):
        for _ in range(6):
            await broker.js.publish(layout.inputs(0).subject, payload)
    assert [each.sequence for each in await everything(broker, layout.inputs(0))] == [1, 2, 3, 4]


async def test_the_number_of_partitions_cannot_change(broker, config, layout):
    with pytest.raises(KalmandError, match="has 1, and that cannot change"):
        await provide_layout(broker, config.changed(cluster={"partitions": 2}).cluster)
    unset = type(config.cluster)(name=config.cluster.name)
    assert await provide_layout(broker, unset) == layout


async def test_a_worker_notices_that_the_cluster_was_made_anew(broker, config, layout):
    await broker.js.delete_key_value(layout.leases)
    await provide_layout(broker, config.cluster)
    with pytest.raises(KalmandError, match="created anew"):
        await Leases(broker, layout).read_members()


async def test_a_gateway_that_fell_behind_the_retention_says_so(broker, layout):
    ledger, delivered, lost = Ledger(broker, layout.results(0), "a"), [], []
    relay = Relay(broker, layout.results(0), lambda report: delivered.append(report["received"]), lost.append)
    await ledger.take_over(holds)
    await relay.join()
    noise = np.random.default_rng(0).bytes(1_500_000)  # two messages, and the stream holds under three of these
    for number in range(4):
        await ledger.commit(squeeze({"tracks": {}, "received": number, "settings": "", "results": noise}), number)
    relaying = asyncio.create_task(relay.run())
    await eventually(lambda: 3 in delivered)
    await stop([relaying])
    assert (delivered, lost) == ([2, 3], [3])
