"""The results folder: atomic writes, and reading it back."""

import copy
import json
import os
import re
import zipfile
import zlib
from collections.abc import Callable
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pis.core.errors import PisError
from pis.core.settings import suggest
from pis.runner.atomic import atomic
from pis.runner.csv_files import read_table

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_MOST_NAME_BYTES = 120  # file systems allow 255, and a name has other parts
_MOST_LISTED = 30  # units in a message


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    indent = None if path.stem == "progress" else 2
    write_text(path, json.dumps(content, indent=indent, default=plain, ensure_ascii=False) + "\n")


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format_version"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise PisError(
            f"{path} is missing or damaged ({error}). Point to a folder that pis-run wrote."
        ) from None
    if version != FORMAT_VERSION:
        raise PisError(f"{path} has format version {version}, from a newer pis. Upgrade pis to open it.")
    return dict(content)


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_arrays(path: Path, record: Callable[..., Any]) -> Any:
    """The record whose fields the file holds, or None if there is no file. Nothing in it is run."""
    if not path.exists():
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return record(**{name: arrays[name][()] for name in arrays.files})
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise PisError(f"{path} is damaged. Restore it, or delete it to do without.") from None


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = value
    return flat


def flat_name(text: str) -> str:
    """Part of a folder's name: no separators, and short enough for any file system."""
    safe = re.sub(r"[^\w=.,+-]+", "_", text)
    short = safe.encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    return short.strip("._")


def _dated_folder(label: str) -> Path:
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{flat_name(label)}"
    Path("outputs").mkdir(exist_ok=True)
    number = 1
    while True:
        folder = Path("outputs") / (stem if number == 1 else f"{stem}_{number}")
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            number += 1


def _new_folder(out: str | None, label: str, resume: bool, marker: str) -> tuple[Path, bool]:
    if out is None:
        if resume:
            raise PisError("resume=true needs out=, the folder of the run to finish.")
        return _dated_folder(label), False
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise PisError(f"out={out} is a file. Name a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / marker).exists():
        if resume:
            return folder, True
        raise PisError(
            f"out={out} holds earlier results, which were left as they are. "
            "Choose another out, or add resume=true to finish or extend them."
        )
    if any(not path.name.startswith(".") for path in folder.iterdir()):
        raise PisError(
            f"out={out} holds other files, which were left as they are. Name a new or empty folder."
        )
    return folder, False


def new_folder(out: str | None, label: str, resume: bool, marker: str) -> tuple[Path, bool]:
    """Make the folder of a run or sweep. Returns it, and whether it holds one to resume."""
    try:
        return _new_folder(out, label, resume, marker)
    except OSError as error:
        raise PisError(
            f"Cannot make the results folder {error.filename}: {error.strerror}. Choose another out."
        ) from None


def split_unit(name: str) -> tuple[str, str]:
    """KEY[unit] as its key and its unit, which is empty for a key that is shared."""
    key, _, rest = name.partition("[")
    return key, rest.removesuffix("]")


def _of_unit(table: "pd.DataFrame", unit: str) -> "pd.DataFrame":
    """Its lines, or the parameters that it has, under the names that a run on it alone would give them."""
    if "group" in table:
        return table[table["group"] == unit].drop(columns="group").reset_index(drop=True)
    if "parameter" in table:
        keys, units = map(np.array, zip(*map(split_unit, table["parameter"]), strict=True))
        return table.assign(parameter=keys)[np.isin(units, ["", unit])].reset_index(drop=True)
    kept = [name for name in table.columns if split_unit(name)[1] in ("", unit)]
    return table[kept].rename(columns=lambda name: split_unit(name)[0])


class Results:
    """A finished run, read from its folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self.info = read_json(self.folder / "run.json")
        self._tables: dict[str, pd.DataFrame] = {}
        self._unit: str | None = None  # of a panel, if these are one unit's results
        if self.info["status"] == "running":
            raise PisError(
                f"The run in {folder} is not finished. Repeat its command with out={folder} resume=true."
            )

    def has(self, name: str) -> bool:
        """Whether the run wrote <name>.csv."""
        exists = (self.folder / f"{name}.csv").exists()
        if self._unit is None:
            return exists
        return exists and name != "groups" and not self.table(name).empty

    def table(self, name: str) -> "pd.DataFrame":
        """<name>.csv, such as "estimates" or "replications"."""
        if name not in self._tables:
            self._tables[name] = read_table(self.folder / f"{name}.csv")
        return self._tables[name] if self._unit is None else _of_unit(self._tables[name], self._unit)

    def group(self, name: object) -> Self:
        """One unit of a panel. Its tables have no `group`, and its summary is of the first replication."""
        import pandas as pd

        if not self.has("groups"):
            raise PisError(f"{self.folder} is no run on a panel, as data.group makes.")
        units = self.table("groups").set_index("group")
        if str(name) not in units.index:
            raise PisError(
                f"The panel has no unit {name}. {suggest(str(name), units.index[:_MOST_LISTED], 'Units')}"
            )
        line = units.loc[[str(name)]]
        if error := line["error"].iloc[0]:
            raise PisError(f"Unit {name} failed: {error}")
        unit = copy.copy(self)
        unit._unit = str(name)
        vars(unit)["_panel"] = self  # a temporary folder lasts as long as that does
        unit.info = {key: value for key, value in self.info.items() if key != "panel"}
        metrics = (
            line.drop(columns=["rows", "fit", "warnings", "error"]).iloc[0].dropna().rename_axis("metric")
        )
        vars(unit)["summary"] = pd.DataFrame({"value": metrics, "std_error": np.nan})
        return unit

    @cached_property
    def summary(self) -> "pd.DataFrame":
        """The columns value and std_error, indexed by metric."""
        return self.table("summary").set_index("metric")

    @property
    def warnings(self) -> list[str]:
        return list(self.info["warnings"])
