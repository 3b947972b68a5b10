"""A file or a pipe as bytes or text that can be read more than once: unpacked, and decoded in this one place."""

import codecs
import gzip
import io
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any, cast

from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.packing import Unpacked, most_bytes, sole_member, too_large
from kalmand_protocols import KalmandError

_HEAD = 1 << 16
_LONGEST_DOCUMENT = 64_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)}
LONGEST_LINE = 1 << 20
SENTENCE = re.compile(rb"[$!][A-Z]{5},[ -)+-~]{6,120}\*[0-9A-F]{2}\r?\n")
"""Of NMEA, which receivers mix with binary messages."""


class Source:
    def __init__(self, path: str, options: ReadOptions, resources: ExitStack) -> None:
        self.name = "standard input" if path == "-" else path
        self._options = options
        self.has_header = bool(options.header)
        self._resources = resources
        self._told_of_encoding = False
        file: IO[bytes] = sys.stdin.buffer if path == "-" else resources.enter_context(open(path, "rb"))  # noqa: SIM115
        self._file = file if path != "-" and file.seekable() else self._spool(file)
        self.size = self._file.seek(0, io.SEEK_END)
        self._file.seek(0)
        self._gzipped = self._file.read(2) == b"\x1f\x8b"
        self._file.seek(0)
        self.most_bytes = most_bytes(self.size, options.max_unpacked)
        self._member: tuple[zipfile.ZipFile, zipfile.ZipInfo] | None = None
        self._has_binary_messages = False
        if self._file.read(4) == b"PK\x03\x04":
            with self.decoding():
                self._member = sole_member(self._file, self.name)
        self.head = b""
        with self.decoding(), suppress(EOFError):  # a missing end is for the format's reader to judge
            stream = cast(io.BufferedIOBase, self.binary())
            while len(self.head) < _HEAD and (data := stream.read1(_HEAD)):
                self.head += data
        self._has_binary_messages = b"\0" in self.head and bool(SENTENCE.search(self.head))

    def _spool(self, stream: IO[bytes]) -> IO[bytes]:
        copy = self._resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(stream, copy)
        return copy

    @property
    def position(self) -> int:
        """How much of `size` has been read."""
        return self._file.tell()

    def binary(self, *, random_access: bool = False) -> IO[bytes]:
        """The content from its start. Only the newest stream may be read."""
        self._file.seek(0)
        if self._member:
            packed: Any = self._member[0].open(self._member[1])
        elif self._gzipped:
            packed = gzip.GzipFile(fileobj=self._file, mode="rb")
        else:
            return self._file
        stream = cast(IO[bytes], Unpacked(packed, self.most_bytes, self.name))
        return self._spool(stream) if random_access else stream

    def blocks(self, size: int = 1 << 20) -> Generator[str]:
        """The text from its start, with `\\n` line ends, in blocks that end with a line unless it is very long."""
        text = io.TextIOWrapper(cast(Any, self.binary()), self._encoding(), "surrogateescape")
        try:
            while block := text.read(size):
                yield self._repair(block + text.readline(LONGEST_LINE))
        finally:
            if not text.closed:
                text.detach()

    def lines(self) -> Iterator[tuple[int, str]]:
        """Numbered lines, without the blank ones and Markdown fences."""
        number = 0
        for block in self.blocks():
            for line in block.removesuffix("\n").split("\n"):
                number += 1
                if (line := line.strip()) and not line.startswith("```"):
                    yield number, line

    def whole_text(self) -> str:
        """For formats that cannot be read a piece at a time."""
        most = _LONGEST_DOCUMENT if self._options.max_unpacked is None else self.most_bytes
        parts, size = [], 0
        for block in self.blocks():
            parts.append(block)
            if (size := size + len(block)) > most and (self._gzipped or self._member):
                raise too_large(self.name, most)
        return "".join(parts)

    def head_text(self) -> str:
        return self.head.decode(self._encoding(), "replace").replace("\r\n", "\n").replace("\r", "\n")

    def _encoding(self) -> str:
        name = self._options.encoding
        if name is None and self._has_binary_messages:
            return "latin-1"
        if name is None:
            for mark, marked in _MARKS:
                if self.head.startswith(mark):
                    return marked
            if 4 * self.head[:400].count(0) > len(self.head[:400]):
                return "utf-16-le" if self.head[1:400:2].count(0) > self.head[:400:2].count(0) else "utf-16-be"
            declared = _DECLARED.match(self.head)
            name = declared[1].decode() if declared and b"16" not in declared[1] else "utf-8"
        try:
            b"a".decode(name, "replace")
        except LookupError:
            raise KalmandError(f"unknown encoding {name!r}; give --encoding a name such as cp1252") from None
        return "utf-8-sig" if codecs.lookup(name).name == "utf-8" else name

    def _repair(self, block: str) -> str:
        if block.isascii() or not _UNDECODED.search(block):
            return block
        if not self._told_of_encoding:
            self._told_of_encoding = True
            expected = self._options.encoding or "UTF-8"
            self.tell(f"some bytes are not {expected} and were read as cp1252; --encoding names another code page")
        return block.translate(_AS_CP1252)

    def tell(self, message: str) -> None:
        self._options.notify(f"{self.name}: {message}")

    def error(self, message: str) -> KalmandError:
        return KalmandError(f"{self.name}: {message}")

    @contextmanager
    def decoding(self) -> Iterator[None]:
        """Turns a failure to unpack or decode into a message."""
        try:
            yield
        except EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError:
            if not self._gzipped:
                raise self.error(
                    "the zip archive or workbook is damaged or cut short; save it again, or as CSV"
                ) from None
            raise self.error("the gzip data is damaged or cut short; `gzip -dc` recovers what comes before") from None
        except UnicodeError as error:
            raise self.error(f"the text cannot be decoded ({error}); name its encoding with --encoding") from None
