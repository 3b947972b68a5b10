"""A worker's compiled kernels, by the settings that need them. Compiling never holds up the event loop."""

import asyncio
from pathlib import Path

from kalmand.cluster.formats import digest
from kalmand.config import Config
from kalmand.serving.warming import in_background, warm_up
from kalmand.tracking.engine import Engine
from kalmand_protocols import Message


class Kernels:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._warming: dict[str, asyncio.Task[None]] = {}
        self._lock = asyncio.Lock()

    def are_ready(self, tables: Message) -> bool:
        """Starts compiling if need be. If that failed, raises why, and the next call tries again."""
        key = digest(tables)
        if key not in self._warming:
            self._warming[key] = asyncio.create_task(self._warm(Config.of(tables, self.folder)))
        if self._warming[key].done() and self._warming[key].exception():
            self._warming.pop(key).result()
        return self._warming[key].done()

    async def prepare(self, tables: Message) -> None:
        while not self.are_ready(tables):
            await asyncio.wait([self._warming[digest(tables)]])

    async def new_engine(self, tables: Message) -> Engine:
        await self.prepare(tables)
        return Engine(Config.of(tables, self.folder))

    async def _warm(self, config: Config) -> None:
        async with self._lock:
            await in_background(lambda: warm_up(Engine(config)))
