"""Users' files as batches of measurements, and results as files."""

from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.recording import Recording, open_recording, read_all
from kalmand_clients.recordings.writers import Writer, open_writer

__all__ = ["Chunk", "ReadOptions", "Recording", "Writer", "open_recording", "open_writer", "read_all"]
