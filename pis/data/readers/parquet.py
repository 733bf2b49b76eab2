"""Reading Parquet files, through the optional pyarrow."""

import io
from pathlib import Path

from pis.core.errors import PisError
from pis.data.columns import Columns, from_frame
from pis.data.settings import DataSettings
from pis.data.sources import FLOAT_BYTES, check_size


def recognises(raw: bytes, path: Path) -> bool:
    # A text file's first column may be called PAR1, but text holds no zero bytes.
    return raw.startswith(b"PAR1") and b"\0" in raw[:200]


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise PisError(f"{path} is a Parquet file. Install pis with its [parquet] extra.") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_size(FLOAT_BYTES * file.metadata.num_rows * file.metadata.num_columns, path)
        frame = file.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise PisError(f"{path} is a damaged Parquet file ({error}). Fetch or save it again.") from None
    return from_frame(frame, str(path), settings.transpose)
