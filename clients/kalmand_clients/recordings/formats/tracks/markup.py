"""What the XML formats share: a streaming parser that holds little, whatever the file is like."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any
from xml.sax import ContentHandler, SAXParseException

from defusedxml import DefusedXmlException
from defusedxml.sax import make_parser

from kalmand_clients.feeds.heights import MSL
from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block, blocks_of
from kalmand_clients.recordings.source import Source
from kalmand_protocols import KalmandError

_DEEPEST, _LONGEST_TEXT, _LONGEST_TAG = 200, 1000, 1 << 24


class Points(ContentHandler):
    """A format says what to do as each element opens and closes, and adds rows of `columns`."""

    columns: Sequence[str]

    def __init__(self) -> None:
        super().__init__()
        self.parser: Any = make_parser()
        self.parser.setContentHandler(self)
        self.rows: list[tuple[int, Sequence[str | None]]] = []
        self.path: list[str] = []
        """The elements around the present one."""
        self.left_out = self.unparsed = 0
        self.others: Counter[str] = Counter()
        """Positions that are not read, by what to say of them."""
        self._text = ""
        self._names: Counter[str] = Counter()

    def opened(self, tag: str, attributes: Any) -> None:
        raise NotImplementedError

    def closed(self, tag: str, text: str) -> None:
        raise NotImplementedError

    def add(self, *row: str | None) -> None:
        self.rows.append((self.parser.getLineNumber(), row))

    def distinct(self, name: str) -> str:
        """Two tracks of one name are still two tracks."""
        name = unicodedata.normalize("NFC", name)
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name} #{self._names[name]}"

    def startElement(self, name: str, attrs: Any) -> None:
        if len(self.path) > _DEEPEST:
            raise KalmandError("the XML is nested too deeply")
        self._text, self.unparsed = "", 0
        self.opened(tag := name.rpartition(":")[2], attrs)
        self.path.append(tag)

    def characters(self, content: str) -> None:
        self.unparsed = 0
        if len(self._text) < _LONGEST_TEXT:
            self._text = (self._text + content).lstrip()

    def endElement(self, name: str) -> None:
        self.closed(self.path.pop(), self._text[:_LONGEST_TEXT].strip())


def read_points(source: Source, points: Points, complaints: Complaints) -> Iterator[Block]:
    def rows() -> Iterator[tuple[int, Sequence[str | None]]]:
        try:
            for number, text in enumerate(source.blocks()):
                if points.unparsed > _LONGEST_TAG:
                    raise source.error("a tag or a comment of the XML is longer than 16 MB")
                points.unparsed += len(text)
                points.parser.feed(text if number else text.lstrip())
                yield from points.rows
                points.rows.clear()
            points.parser.close()
        except SAXParseException as error:
            # A logger that lost power leaves its file unfinished; the points before that are good.
            complaints.add(f"{source.name}: line {error.getLineNumber()}: {error.getMessage()}; the rest was not read")
        except DefusedXmlException:
            raise source.error("the XML declares entities, which a track has no use for; remove its DOCTYPE") from None
        yield from points.rows

    yield from blocks_of(points.columns, rows(), alt_reference=MSL)
    for what, count in points.others.items():
        source.tell(f"{count:,} {what}")
    if points.left_out:
        source.tell(f"{points.left_out:,} points without a fix were left out")
