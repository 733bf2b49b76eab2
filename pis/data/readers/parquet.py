"""Reading Parquet files, through the optional pyarrow."""

import io
from pathlib import Path
from typing import Any

from pis.core.errors import PisError
from pis.data import sources
from pis.data.columns import Columns, from_frame
from pis.data.settings import DataSettings
from pis.data.sources import check_numbers, check_parsing, check_size, check_width

_TEXT_CELL_BYTES = 150  # in memory, for a cell that is no plain number
_LEAST_ROW_BYTES = 256  # keeps a batch to a million rows


def recognises(raw: bytes, path: Path) -> bool:
    # A text file's first column may be called PAR1, but text holds no zero bytes.
    return raw.startswith(b"PAR1") and b"\0" in raw[:200]


def _text_bytes(values: Any) -> int:
    """What an Arrow array takes with every repeated string written out."""
    import pyarrow
    from pyarrow import compute

    if isinstance(values, pyarrow.DictionaryArray):
        kind = values.dictionary.type
        if kind in (pyarrow.string(), pyarrow.binary(), pyarrow.large_string(), pyarrow.large_binary()):
            return compute.sum(compute.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    if isinstance(values, pyarrow.StructArray):
        return sum(map(_text_bytes, values.flatten()))
    if isinstance(values, pyarrow.ListArray | pyarrow.LargeListArray | pyarrow.FixedSizeListArray):
        return _text_bytes(values.values)
    return int(values.nbytes)


def _check_strings(raw: bytes, chunks: list[Any], path: Path) -> None:
    """A string is stored once however often it occurs, or as its difference from the one before."""
    from pyarrow import parquet

    strings = [chunk for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"]
    if sum(chunk.num_values * chunk.total_uncompressed_size for chunk in strings) <= sources.MAX_BYTES:
        return
    names = {chunk.path_in_schema for chunk in strings}
    deltas = [chunk for chunk in strings if any(name.startswith("DELTA") for name in chunk.encodings)]
    coded = names - {chunk.path_in_schema for chunk in deltas}
    file = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=sorted(coded))
    longest_row = sum(chunk.total_uncompressed_size for chunk in deltas)
    rows_at_once = max(1, sources.MAX_BYTES // max(longest_row, _LEAST_ROW_BYTES))
    total = 0
    for group in range(file.num_row_groups):
        for batch in file.iter_batches(rows_at_once, [group], sorted(names), use_threads=False):
            total += sum(map(_text_bytes, batch.columns))
            check_size(total, f"{path}, with its text written out,")


def _check_unpacked(raw: bytes, file: Any, path: Path) -> None:
    metadata = file.metadata
    check_width(metadata.num_columns, path)
    check_numbers(metadata.num_rows * metadata.num_columns, path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    chunks = [(group.column(j), file.schema.column(j)) for group in groups for j in range(group.num_columns)]
    check_numbers(sum(chunk.num_values for chunk, _ in chunks), path)
    sizes = (max(chunk.total_uncompressed_size, chunk.num_values * column.length) for chunk, column in chunks)
    check_size(sum(sizes), f"{path}, unpacked,")
    text_cells = sum(chunk.num_values for chunk, column in chunks if not _is_plain_number(column))
    check_parsing(_TEXT_CELL_BYTES * text_cells, path, "Split it, or leave out its columns of text.")
    _check_strings(raw, [chunk for chunk, _ in chunks], path)


def _is_plain_number(column: Any) -> bool:
    is_numeric = column.physical_type in ("BOOLEAN", "INT32", "INT64", "FLOAT", "DOUBLE")
    return is_numeric and column.logical_type.type in ("NONE", "INT") and not column.max_repetition_level


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise PisError(f"{path} is a Parquet file. Install pis with its [parquet] extra.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        _check_unpacked(raw, file, path)
        frame = file.read(use_threads=False).to_pandas(use_threads=False)
    except MemoryError:  # Arrow's own is an ArrowException too, and no damage
        raise
    except (ArrowException, OSError) as error:
        raise PisError(f"{path} is a damaged Parquet file ({error}). Fetch or save it again.") from None
    return from_frame(frame, str(path), settings.transpose)
