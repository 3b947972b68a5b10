"""Users' files as batches of measurements, and results as files."""

from kalmand_clients.recordings.chunk import Chunk
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.output.writers import Writer, open_writer
from kalmand_clients.recordings.recording import Recording, open_recording, read_all

__all__ = ["Chunk", "ReadOptions", "Recording", "Writer", "open_recording", "open_writer", "read_all"]
