"""Columns as the bytes of each output format. Arrow formats whole columns, in their shortest exact form."""

import json
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc

from kalmand_clients.recordings.cells.numbers import PLAIN, is_text
from kalmand_protocols import KalmandError


def _write_joined(file: IO[bytes], pieces: list[Any]) -> None:
    """Each row's pieces, one after another. A piece is a text column or a constant."""
    rows = pc.binary_join_element_wise(*pieces, "")
    file.write(pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_buffer())


def _csv_cells(column: Any) -> Any:
    if pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    if not is_text(column):
        return pc.fill_null(column.cast(pa.string()), "")
    if pc.any(pc.match_substring_regex(column, r"^['\s]*[-=+@]|[\x00-\x1f\x7f-\x9f\",;]")).as_py():
        # Control characters could steer a terminal. A leading apostrophe makes a spreadsheet take the cell as text.
        column = pc.replace_substring_regex(column, r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", "\ufffd")
        formula = pc.match_substring_regex(column, r"^(['\s]*[-=+@]|[\t\r])")
        formula = pc.and_not(formula, pc.match_substring_regex(column, PLAIN))
        column = pc.if_else(formula, pc.binary_join_element_wise("'", column, ""), column)
        column = pc.replace_substring_regex(column, r"([;\t])([=+@])", r"\1'\2")  # for readers that split at these
        quoted = pc.binary_join_element_wise('"', pc.replace_substring(column, '"', '""'), '"', "")
        column = pc.if_else(pc.match_substring_regex(column, r'[",;\t\r\n]'), quoted, column)
    return pc.fill_null(column, "")


def _json_cells(column: Any) -> Any:
    if is_text(column):
        coded = column.dictionary_encode()
        column = pa.array(map(json.dumps, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)
    elif pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_finite(column), column, None)
    return pc.fill_null(column.cast(pa.string()), "null")


def _json_object(columns: dict[str, Any]) -> list[Any]:
    pieces: list[Any] = ["{"]
    for at, (name, column) in enumerate(columns.items()):
        pieces += [f"{',' if at else ''}{json.dumps(name)}:", _json_cells(column)]
    return [*pieces, "}"]


class Encoder:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.started = False

    def write(self, columns: dict[str, Any]) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        pass


class Csv(Encoder):
    delimiter = ","

    def write(self, columns: dict[str, Any]) -> None:
        if not self.started:
            self.started = True
            self.file.write((self.delimiter.join(_csv_cells(pa.array(list(columns))).to_pylist()) + "\n").encode())
        cells = pc.binary_join_element_wise(*map(_csv_cells, columns.values()), self.delimiter)
        _write_joined(self.file, [cells, "\n"])


class Tsv(Csv):
    delimiter = "\t"


class MotChallenge(Csv):
    """TrackEval takes no header."""

    def write(self, columns: dict[str, Any]) -> None:
        if "bb_left" not in columns:
            raise KalmandError(".txt is MOTChallenge's format, for the boxes of `kalmand run`; write this as .csv")
        self.started = True
        super().write(columns)


class JsonLines(Encoder):
    def write(self, columns: dict[str, Any]) -> None:
        _write_joined(self.file, [*_json_object(columns), "\n"])


class JsonArray(Encoder):
    opening, closing = b"[", b"\n]\n"

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        file.write(self.opening)

    def member(self, columns: dict[str, Any]) -> list[Any]:
        return _json_object(columns)

    def write(self, columns: dict[str, Any]) -> None:
        member = self.member(columns)
        if rows := len(next(iter(columns.values()))):
            _write_joined(self.file, [pa.array([",\n" if self.started else "\n"] + [",\n"] * (rows - 1)), *member])
            self.started = True

    def finish(self) -> None:
        self.file.write(self.closing)


class GeoJson(JsonArray):
    """A point for each row, with the other columns as its properties."""

    opening, closing = b'{"type":"FeatureCollection","features":[', b"\n]}\n"

    def member(self, columns: dict[str, Any]) -> list[Any]:
        if "lat" not in columns or "lon" not in columns:
            raise KalmandError("GeoJSON needs latitude and longitude; write these tracks as .csv, .parquet or .jsonl")
        others = dict(columns)
        lat, lon, alt = others.pop("lat"), others.pop("lon"), others.pop("alt", None)
        height = ""
        if alt is not None:
            height = pc.binary_join_element_wise(",", _json_cells(alt), "")
            height = pc.if_else(pc.equal(height, ",null"), "", height)
        start = '{"type":"Point","coordinates":['
        point = pc.binary_join_element_wise(start, _json_cells(lon), ",", _json_cells(lat), height, "]}", "")
        geometry = pc.if_else(pc.match_substring(point, "null"), "null", point)
        return ['{"type":"Feature","geometry":', geometry, ',"properties":', *_json_object(others), "}"]


class Parquet(Encoder):
    _GROUP_ROWS = 65536

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self._writer: Any = None
        self._held: list[Any] = []
        self._rows = 0

    def write(self, columns: dict[str, Any]) -> None:
        self._held.append(pa.table(columns))
        self._rows += len(self._held[-1])
        if self._rows >= self._GROUP_ROWS:
            self._write_group()

    def _write_group(self) -> None:
        import pyarrow.parquet as pq

        table = pa.concat_tables(self._held, promote_options="permissive") if self._held else pa.table({})
        texts = [name for name in table.schema.names if is_text(table[name])]
        self._writer = self._writer or pq.ParquetWriter(self.file, table.schema, use_dictionary=texts)
        self._writer.write_table(table.cast(self._writer.schema))
        self._held, self._rows = [], 0

    def finish(self) -> None:
        if self._held or self._writer is None:
            self._write_group()
        self._writer.close()


ENCODERS: dict[str, type[Encoder]] = {
    ".csv": Csv,
    ".tsv": Tsv,
    ".parquet": Parquet,
    ".jsonl": JsonLines,
    ".ndjson": JsonLines,
    ".json": JsonArray,
    ".geojson": GeoJson,
    ".txt": MotChallenge,
}
