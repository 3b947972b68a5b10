"""Questions from a gateway to a partition's owner, and the owner's answers. None of them changes state."""

from contextlib import suppress

import nats.errors
from nats.aio.msg import Msg

from kalmand.cluster.broker import AWAY, Broker
from kalmand.cluster.formats import cut, digest, join, seal, unseal
from kalmand.cluster.kernels import Kernels
from kalmand.config import Config
from kalmand.serving.control.requests import describe_profiles, read_only_answer
from kalmand.serving.control.situation import describe_situation
from kalmand.serving.journal.inputs import tracking_tables
from kalmand.tracking.engine import Engine
from kalmand.tracking.migration.compatibility import check_change, check_placement
from kalmand_protocols import KalmandError, Message, decode, encode

SITUATION = "/situation"
"""In a description, beside the profiles, none of which can have this name."""


async def ask(broker: Broker, subject: str, question: Message, timeout: float) -> tuple[Message, int]:
    """The answer, which may be larger than a NATS message, and its size in bytes."""
    payload, parts = seal({"question": question}), list[bytes]()
    if len(payload) > broker.client.max_payload:
        raise KalmandError(f"the request is over {broker.client.max_payload} bytes (the NATS server's max_payload)")
    subscription = await broker.client.subscribe(inbox := broker.client.new_inbox())
    try:
        await broker.client.publish(subject, payload, inbox)
        while True:
            message = await subscription.next_msg(timeout)
            if not message.data:
                raise nats.errors.NoRespondersError
            if (whole := join(parts, unseal(message.data, "a worker's answer"))) is not None:
                return checked(decode(whole)), len(whole)
    finally:
        with suppress(*AWAY):
            await subscription.unsubscribe()


def checked(reply: Message) -> Message:
    if "error" in reply:
        raise KalmandError(reply["error"])
    return reply


async def respond(broker: Broker, engine: Engine | None, kernels: Kernels, message: Msg) -> None:
    try:
        if engine is None:
            return  # the gateway asks again
        reply = _answer(engine, kernels, unseal(message.data, "a gateway's request")["question"])
    except KalmandError as error:
        reply = {"error": str(error)}
    except Exception:
        broker.complaints.add("control", "a control request failed unexpectedly", trace=True)
        reply = {"error": "internal error; the worker's log has the details"}
    with suppress(*AWAY):
        for part in cut(encode(reply), broker.part_bytes):
            await broker.client.publish(message.reply, seal(part))


def _answer(engine: Engine, kernels: Kernels, question: Message) -> Message:
    match question:
        case {"op": "describe"}:
            return describe_profiles(engine) | (
                {SITUATION: describe_situation(engine)} if "situation" in question else {}
            )
        case {"op": "sensors"}:
            return {"sensors": engine.sensors()}
        case {"op": "find", "id": identity}:
            return {"profiles": [name for name, each in engine.profiles.items() if identity in each.storage.slots]}
        case {"op": "check", "config": tables}:
            if digest(tables) != digest(tracking_tables(engine.config)):
                plans = Engine(Config.of(tables, kernels.folder)).plans
                for name, profile in engine.profiles.items():
                    if len(profile):
                        check_change(profile, plans.get(name))
                        check_placement(profile, plans.get(name))
            return {"ready": kernels.are_ready(tables)}
    reply = read_only_answer(engine, question)
    if reply is None:
        raise KalmandError(f"a worker does not know the request {question.get('op')!r}; is it of an older release?")
    return reply
