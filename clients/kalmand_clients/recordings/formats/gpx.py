"""GPX track points. Each `trk` is a target."""

from collections.abc import Iterator
from typing import Any
from xml.sax import ContentHandler, SAXParseException

import pyarrow as pa
from defusedxml import DefusedXmlException
from defusedxml.sax import make_parser

from kalmand_clients.notices import Complaints
from kalmand_clients.recordings.formats.block import Block
from kalmand_clients.recordings.options import ReadOptions
from kalmand_clients.recordings.source import Source

_COLUMNS = {"id": "id", "time": "time", "lat": "lat", "lon": "lon", "ele": "ele (m)"}
_COLUMNS |= {"speed": "speed (m/s)", "course": "course"}


class _Points(ContentHandler):
    def __init__(self, parser: Any) -> None:
        super().__init__()
        self.points: list[tuple[int, dict[str, str]]] = []
        self._parser = parser
        self._path: list[str] = []
        self._text: list[str] = []
        self._point: dict[str, str] | None = None
        self._line = self._tracks = 0
        self._name = ""

    def startElement(self, name: str, attrs: Any) -> None:
        tag = name.rpartition(":")[2]
        self._path.append(tag)
        self._text.clear()
        if tag in ("trk", "rte"):
            self._tracks += 1
            self._name = f"track{self._tracks}"
        elif tag in ("trkpt", "rtept"):
            self._point = {"id": self._name, "lat": attrs.get("lat", ""), "lon": attrs.get("lon", "")}
            self._line = self._parser.getLineNumber()

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        tag, text = self._path.pop(), "".join(self._text).strip()
        if self._point is None:
            if tag == "name" and self._path[-1:] in (["trk"], ["rte"]):
                self._name = text or self._name
        elif tag in ("trkpt", "rtept"):
            if tag == "trkpt" or "time" in self._point:  # a route is mostly a plan, with no times
                self.points.append((self._line, self._point))
            self._point = None
        elif tag in _COLUMNS:
            self._point.setdefault(tag, text)

    def take(self) -> Block:
        points, self.points = self.points, []
        cells = {name: pa.array([point.get(tag) for _, point in points], pa.string()) for tag, name in _COLUMNS.items()}
        return Block(cells, [line for line, _ in points])


def read(source: Source, options: ReadOptions, complaints: Complaints) -> Iterator[Block]:
    parser = make_parser()
    parser.setContentHandler(points := _Points(parser))
    try:
        for number, text in enumerate(source.blocks()):
            parser.feed(text if number else text.lstrip())
            yield points.take()
        parser.close()
    except SAXParseException as error:
        # A logger that lost power leaves its file unfinished; the points before that are good.
        complaints.add(f"{source.name}: line {error.getLineNumber()}: {error.getMessage()}; the rest was not read")
    except DefusedXmlException:
        raise source.error("the XML declares entities, which GPX has no use for; remove its DOCTYPE") from None
    yield points.take()
