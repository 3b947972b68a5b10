"""A subscriber: prints each estimate.

Usage: python subscriber.py [ENDPOINT]
"""

import sys

from kalmand_clients import Subscriber

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:7702"

with Subscriber(endpoint, "estimate/") as results:
    print("subscribed", file=sys.stderr)
    for result in results:
        if result.restarted:
            print("the daemon restarted", file=sys.stderr)
        if result.missed:
            print(f"missed {result.missed} messages", file=sys.stderr)
        for row in result.rows():
            state = " ".join(f"{name}={value:.6f}" for name, value in row["state"].items())
            print(f"{row['id']!r} t={row['t']:.3f} {state}", flush=True)
