"""Gateways and workers on NATS JetStream.

Each partition has a stream of inputs (the journal), a stream of results and a bucket of snapshots. Three rules give
every journalled measurement exactly one verdict:

1. A partition's state and results follow from its journal. Settings, time and `drop` pass through it too, and the
   little that an owner decides by itself (`worker/rulings.py`) is stored with the results.
2. A worker appends to the results only on the condition that the last message there is its own. That message says
   how much of the journal is answered and which snapshots count, so one write fences results and state alike.
3. Streams are read by sequence number, so nothing is acknowledged or redelivered. A gateway numbers what it writes,
   and the worker skips a repeat.

Leases only share out the work. If two workers both believe that they hold one, rule 2 stops one of them.
"""

from importlib.util import find_spec

from kalmand_protocols import KalmandError

if find_spec("nats") is None:
    raise KalmandError("a cluster needs the NATS client: pip install 'kalmand[cluster]'")
