import msgpack
import pytest
import zmq

from kalmand_protocols import Batch


class Sink:
    """A bare SUB in the daemon's place."""

    def __init__(self, context, endpoint="tcp://127.0.0.1:*", **options):
        self.socket = context.socket(zmq.SUB)
        for name, value in {"linger": 0, "rcvtimeo": 20_000, **options}.items():
            setattr(self.socket, name, value)
        self.socket.subscribe("")
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def receive(self):
        topic, payload = self.socket.recv_multipart()
        return topic.decode(), msgpack.unpackb(payload)

    def rows(self, count):
        """The next rows, as (sensor, id, t, z)."""
        rows = []
        while len(rows) < count:
            sensor, message = self.receive()
            batch = Batch.from_message(message)
            rows += zip([sensor] * len(batch), batch.id, batch.t.tolist(), batch.z.tolist(), strict=True)
        return rows


@pytest.fixture
def make_sink():
    context, sinks = zmq.Context(), []

    def make(*arguments, **options):
        sinks.append(Sink(context, *arguments, **options))
        return sinks[-1]

    yield make
    context.destroy(0)


@pytest.fixture
def sink(make_sink):
    return make_sink()
