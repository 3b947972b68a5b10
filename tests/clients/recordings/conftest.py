import pytest

from kalmand_clients.recordings import ReadOptions, read_all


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
