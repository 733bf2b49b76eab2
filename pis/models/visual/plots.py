"""The track, the same way up as the frames."""

from typing import Any

from pis.runner.store import Results


def surroundings(axis: Any, results: Results) -> None:
    if (results.folder / "tracking.gif").exists():
        axis.invert_yaxis()  # as in an image
