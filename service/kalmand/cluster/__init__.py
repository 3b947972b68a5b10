"""Gateways and workers on NATS JetStream.

Each partition has a stream of inputs (the journal), a stream of results and a bucket of snapshots. Three rules give
every journalled measurement exactly one verdict:

1. A partition's state and results follow from its journal. Settings, time and operators' acts pass through it too, and
   the little that an owner decides by itself (`worker/rulings.py`) is stored with the results.
2. A worker appends to the results only on the condition that the last message there is its own. That message says
   how much of the journal is answered and which snapshots count, so one write fences results and state alike.
3. Streams are read by sequence number, so nothing is acknowledged or redelivered. A gateway numbers what it writes,
   and the worker skips a repeat.

Leases only share out the work. If two workers both believe that they hold one, rule 2 stops one of them.

This much is assumed of NATS, and `tests/cluster/` exercises it on a real server. Data over the payload limit must go
in parts, and a control request must fit. A write whose acknowledgement is lost may have been stored, and an outage can
outlast the duplicate window, which is why writers number their messages. Any replica may be behind. A lease expires
with its bucket's age limit, and a write with the wrong revision fails.
"""

from importlib.util import find_spec

from kalmand_protocols import KalmandError

if find_spec("nats") is None:
    raise KalmandError("a cluster needs the NATS client: pip install 'kalmand[cluster]'")
