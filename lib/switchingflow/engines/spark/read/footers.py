"""What a Parquet or ORC file says of its times, which Spark's schema leaves out."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet

from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.locations import Location


class Footer(NamedTuple):
    schema: str
    nanoseconds: tuple[tuple[str, bool], ...] = ()  # Parquet: each such field, and whether it has a zone
    naive: tuple[str, ...] = ()  # ORC: the times that have no zone
    writer_zone: str | None = None  # ORC: Spark stores instants as the clock of this zone shows them
    is_newer: bool = False  # it has a type that this Spark's library does not know


def footer_of(file: Location, kind: str) -> Footer:
    assert isinstance(file, HadoopLocation)
    try:
        return _parquet(file) if kind == "parquet" else _orc(file)
    except Exception as error:
        if kind == "parquet":
            with contextlib.suppress(pa.ArrowException, OSError), file.open() as stream:
                return Footer(pyarrow.parquet.read_schema(stream).to_string(show_schema_metadata=False), is_newer=True)
        raise UserError(f"cannot read {file} as {kind}: {first_cause(error)}") from None


def _parquet(file: HadoopLocation) -> Footer:
    org, path, conf = file.in_java()
    schema = org.apache.parquet.hadoop.ParquetFileReader.readFooter(conf, path).getFileMetaData().getSchema()
    text, found = schema.toString(), []
    for each in schema.getColumns() if "NANOS" in text else ():
        annotation = str(each.getPrimitiveType().getLogicalTypeAnnotation())
        if annotation.startswith("TIMESTAMP(NANOS"):
            found.append((".".join(each.getPath()), annotation.endswith("true)")))
    return Footer(text, tuple(found))


def _naive_in(struct: Any, above: str) -> Iterator[str]:
    for name, child in zip(struct.getFieldNames(), struct.getChildren()):
        kind = child.toString()
        if kind == "timestamp":
            yield above + name
        elif kind.startswith("struct") and "timestamp" in kind:
            yield from _naive_in(child, f"{above}{name}.")


def _orc(file: HadoopLocation) -> Footer:
    org, path, conf = file.in_java()
    reader: Any = org.apache.orc.OrcFile.createReader(path, org.apache.orc.OrcFile.readerOptions(conf))
    with contextlib.closing(reader):
        schema, zone = reader.getSchema().toString(), None
        naive = tuple(_naive_in(reader.getSchema(), ""))
        if naive and reader.hasMetadataValue("org.apache.spark.version"):
            zone = "UTC"
            if reader.getNumberOfRows():
                with contextlib.closing(reader.rows()) as rows:
                    zone = rows.readStripeFooter(reader.getStripes()[0]).getWriterTimezone() or zone
        return Footer(schema, naive=naive, writer_zone=zone)
