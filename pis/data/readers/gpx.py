"""Reading GPX: the points of its tracks, or else of its routes, or else its waypoints."""

import re
from pathlib import Path
from xml.parsers import expat

from pis.core.errors import PisError
from pis.data.columns import Columns, from_records
from pis.data.settings import DataSettings
from pis.data.sources import check_parsing, decoded, opening

_POINTS = ("trkpt", "rtept", "wpt")  # the first kind that the file has is read
_NAMES = {"lat": "latitude", "lon": "longitude", "ele": "elevation"}
_MARKUP = re.compile(r"<(\?xml|!--|!doctype|html|kml|(\w+:)?gpx)", re.IGNORECASE)
_ELEMENT_BYTES = 300  # in memory, at most
_ATTRIBUTE_BYTES = 150
_DECLARED_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["']([\w-]+)""")


def recognises(raw: bytes, path: Path) -> bool:
    """Any XML or HTML, so as to refuse the others by name."""
    return bool(_MARKUP.match(opening(raw)))


class _Collector:
    """Takes the points from the parser as they come, so that no tree is kept."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.points: dict[str, list[dict[str, str]]] = {kind: [] for kind in _POINTS}
        self.open_tags: list[str] = []
        self.point: dict[str, str] | None = None
        self.text: list[str] = []
        self.tracks = 0

    def refuse_doctype(self, *_: object) -> None:
        """Entities are declared there, and could expand without limit or name other files."""
        raise PisError(
            f"{self.path} is a web page, or XML with a DOCTYPE, which pis does not read. "
            "Download the data as CSV, or if this is GPX, remove the DOCTYPE."
        )

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(":")[2]
        if not self.open_tags and tag != "gpx":
            raise PisError(
                f"{self.path} is <{tag}> markup, and of XML pis reads only GPX. Save it as CSV or GPX."
            )
        self.open_tags.append(tag)
        self.text.clear()
        if tag in ("trk", "rte"):
            self.tracks += 1
        elif tag in _POINTS:
            self.point = {"time": ""} | {
                _NAMES[key]: attributes.get(key, "").strip() for key in ("lat", "lon")
            }
            if tag != "wpt":
                self.point["track"] = str(self.tracks)
            self.points[tag].append(self.point)

    def end(self, _: str) -> None:
        tag = self.open_tags.pop()
        if tag in _POINTS:
            self.point = None
        elif self.point is not None and (text := "".join(self.text).strip()):
            self.point[_NAMES.get(tag, tag)] = text
        self.text.clear()


def _points(text: str, path: Path) -> list[dict[str, str]]:
    elements = text.count("<") - text.count("</")
    check_parsing(_ELEMENT_BYTES * elements + _ATTRIBUTE_BYTES * text.count("=") + 2 * len(text), path)
    collector = _Collector(path)
    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = collector.refuse_doctype
    parser.StartElementHandler = collector.start
    parser.EndElementHandler = collector.end
    parser.CharacterDataHandler = collector.text.append
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise PisError(f"{path} is damaged XML ({error}). Fetch or save it again.") from None
    return next(filter(None, collector.points.values()), [])


def read(raw: bytes, path: Path, settings: DataSettings) -> Columns:
    notes: list[str] = []
    declared = _DECLARED_ENCODING.match(raw)
    encoding = settings.encoding
    if declared and not encoding and not declared[1].lower().startswith(b"utf"):
        encoding = declared[1].decode()
    points = _points(decoded(raw, path, encoding, notes), path)
    if not points:
        raise PisError(f"{path} holds no track, route or waypoint. Export it again with its points.")
    has_times = any(point["time"] for point in points)
    has_one_track = points[0].get("track") == points[-1].get("track")
    for point in points:
        if not has_times:
            del point["time"]
        if has_one_track:
            point.pop("track", None)
    table = from_records(points, path, unit="point")
    table.index = [0] if has_times else []
    table.notes = notes
    return table
