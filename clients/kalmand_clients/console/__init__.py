"""The web console: a process of its own, which follows the daemon through the public protocol."""

from kalmand_clients.console.access import Access
from kalmand_clients.console.server import Tiles, serving
from kalmand_clients.console.shapes import read_map

__all__ = ["Access", "Tiles", "read_map", "serving"]
