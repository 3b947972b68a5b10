import random

import pytest

from kalmand_clients.recordings import ReadOptions, read_all
from kalmand_protocols import KalmandError


@pytest.fixture
def notes():
    return []


@pytest.fixture
def load(tmp_path, notes):
    """Reads text, bytes or a list of lines as a file."""

    def load(content, reader=read_all, **options):
        content = "\n".join(content) + "\n" if isinstance(content, list) else content
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return reader(path, ReadOptions(notify=notes.append, **options))

    return load


@pytest.fixture
def mutate(load):
    """Reads damaged copies of some files, and gives the kinds of outcome."""

    def mutate(contents):
        chance = random.Random(4)
        outcomes = set()
        for content in contents:
            for _ in range(20):
                data = bytearray(content.encode() if isinstance(content, str) else content)
                for _ in range(chance.randint(1, 3)):
                    at = chance.randrange(len(data))
                    data[at : at + chance.randint(0, 3)] = chance.choice([b"", b'"', b"\n", b"[", chance.randbytes(2)])
                try:
                    outcomes.add(len(load(bytes(data))) > 0)
                except KalmandError:
                    outcomes.add("message")
        return outcomes

    return mutate
