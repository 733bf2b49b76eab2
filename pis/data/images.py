"""Reading maps and video frames."""

import re
import warnings
from pathlib import Path

from PIL import Image

from pis.core.errors import PisError
from pis.data.sources import read_bytes

MOST_PIXELS = 25_000_000
_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".pgm", ".ppm", ".webp"}
_DAMAGE = (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError)
_DEEP_TO_BYTE = 65535 / 255
Frame = tuple[Path, int]  # a file, and a page in it


def _too_large(path: Path) -> PisError:
    return PisError(f"{path} has over {MOST_PIXELS:,} pixels. Scale it down.")


def _opened(path: Path, key: str) -> Image.Image:
    if not path.is_file():
        read_bytes(path, key)  # for its message
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        image = Image.open(path)
    if image.width * image.height > MOST_PIXELS:
        image.close()
        raise _too_large(path)
    return image


def _unreadable(path: Path, key: str, error: Exception) -> PisError:
    if isinstance(error, Image.DecompressionBombError):
        return _too_large(path)
    return PisError(f"{key}: {path} is not a readable image ({error}). Save it as PNG.")


def open_image(path: Path, key: str, mode: str, page: int = 0) -> Image.Image:
    try:
        with _opened(path, key) as image:
            image.seek(page)
            if image.width * image.height > MOST_PIXELS:  # each page of a TIFF has a size of its own
                raise _too_large(path)
            if image.mode.startswith("I"):  # 16 bits would be clipped rather than scaled
                return image.convert("I").point(lambda value: value / _DEEP_TO_BYTE).convert(mode)
            return image.convert(mode)
    except _DAMAGE as error:
        raise _unreadable(path, key, error) from None


def _numeric_order(file: Path) -> str:
    """Pads numbers with zeros, so that frame9 sorts before frame10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file.name)


def list_frames(path: Path) -> list[Frame]:
    """A folder's images, with numbers in their names in numeric order; or the pages of one GIF or TIFF."""
    if not path.is_dir():
        try:
            with _opened(path, "data.path") as image:
                return [(path, page) for page in range(getattr(image, "n_frames", 1))]
        except _DAMAGE as error:
            raise _unreadable(path, "data.path", error) from None
    files = [file for file in path.iterdir() if file.suffix.lower() in _SUFFIXES and file.name[0] != "."]
    if not files:
        raise PisError(
            f"data.path={path} holds no images. Give a folder of frames, such as PNG or JPEG files."
        )
    return [(file, 0) for file in sorted(files, key=_numeric_order)]
