"""From a path to text or pixels: limits of size, encodings, archives and images."""

import gzip
import io
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pis.core.errors import PisError
from pis.data import archives, images, sources
from pis.data.formats import read_columns
from pis.data.settings import DataSettings
from tests.data.making import zipped

FILE = Path("file")
MIB = 2**20


def unpack(raw, sheet=None):
    """The content, and what is left of data.sheet."""
    content, settings = archives.unpacked(raw, FILE, DataSettings(sheet=sheet), [])
    return content, settings.sheet


@pytest.mark.parametrize(
    ("check", "allowed", "refused"),
    [
        (sources.check_size, 256 * MIB, 256 * MIB + 1),
        (sources.check_numbers, 256 * MIB // 8, 256 * MIB // 8 + 1),
        (sources.check_parsing, 1024 * MIB, 1024 * MIB + 1),
        (sources.check_width, 1_000_000, 2_000_000),
    ],
)
def test_the_limits_are_those_of_the_manual(check, allowed, refused):
    check(allowed, FILE)
    with pytest.raises(PisError, match="the limit is"):
        check(refused, FILE)


@pytest.mark.parametrize(
    ("path", "words"), [(".", "is not a file"), ("absent", "no such file"), ("file/inner", "cannot be read")]
)
def test_a_path_that_gives_no_bytes_says_why(path, words):
    FILE.write_text("1")
    with pytest.raises(PisError, match=words):
        sources.read_bytes(Path(path))


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_an_encoding_is_known_with_its_mark_or_without(encoding, mark):
    notes = []
    assert sources.decoded(f"{mark}año\n1\n".encode(encoding), FILE, None, notes) == "año\n1\n"
    assert notes == []


@pytest.mark.parametrize(
    ("raw", "encoding"),
    [
        (b"a\0b", None),
        (b"a\0b\0c", "utf-16-le"),
        (b"a\0", "utf-16-le"),
        (b"\0a", "utf-16-be"),
        ("一12".encode("utf-16-le"), "utf-16-le"),  # U+4E00 has its zero on the other side
        ("1一2".encode("utf-16-be"), "utf-16-be"),
        ("12一".encode("utf-16-le"), "utf-16-le"),
        (b"1\n" * 200 + bytes(400), None),
    ],
    ids=range(8),
)
def test_over_a_third_of_zeros_at_the_start_is_utf_16(raw, encoding):
    assert sources._evident_encoding(raw) == encoding


def test_what_is_not_utf_8_is_read_as_windows_text_with_a_note():
    notes = []
    assert sources.decoded("5 €\x1a\0".encode("cp1252"), FILE, None, notes) == "5 €"
    assert "Windows-1252" in notes[0]


@pytest.mark.parametrize("encoding", ["ascii", "no such"])
def test_a_stated_encoding_must_fit(encoding):
    with pytest.raises(PisError, match=f"cannot be decoded as {encoding}"):
        sources.decoded("é".encode(), FILE, encoding, [])


def test_a_format_shows_after_much_blank_space():
    assert sources.opening(b" \n" * 700 + b"{}") == "{}"
    assert sources.opening("\n [1]".encode("utf-16")) == "[1]"


def test_an_emoji_halves_the_longest_text(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 100)
    assert len(sources.decoded("é".encode() * 50, FILE, None, [])) == 50
    assert len(sources.decoded("😀".encode() + b"1" * 46, FILE, None, [])) == 47
    with pytest.raises(PisError, match="remove its emoji"):
        sources.decoded("😀".encode() + b"1" * 47, FILE, None, [])


@pytest.mark.parametrize(("piece", "allowed", "refused"), [(b"\n", 90, 110), (b"a ", 600, 700)])
def test_both_lines_and_words_count_towards_the_memory_of_parsing(piece, allowed, refused, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 10_000)
    assert "\n".join(sources.decode(piece * allowed, FILE, None, [])).encode() == piece * allowed
    with pytest.raises(PisError, match="of memory to read"):
        sources.decode(piece * refused, FILE, None, [])


@pytest.mark.parametrize("length", [1, 2, 3, 5])
def test_blocks_of_any_length_give_the_same_lines(length, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_LENGTH", length)
    lines = ["", "a", "", "", "bcd", "efghijk", "l", ""]
    assert list(sources.lines_of("\n".join(lines))) == lines
    assert sources.decoded("\r\r\n".join(lines).encode(), FILE, None, []) == "\n".join(lines)


@pytest.mark.parametrize("pack", [gzip.compress, lambda raw: zipped({"a.csv": raw})], ids=["gzip", "zip"])
def test_a_file_may_unpack_to_the_limit_exactly(pack, monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    assert unpack(pack(b"1" * 1000))[0] == b"1" * 1000
    with pytest.raises(PisError, match="unpacks to over"):
        unpack(pack(b"1" * 1001))


def test_a_member_that_declares_too_much_is_never_opened(monkeypatch):
    raw = zipped({"a.csv": b"1" * 1001})
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_: pytest.fail("it was opened"))
    with pytest.raises(PisError, match="unpacks to over"):
        unpack(raw)


def test_the_list_of_a_zip_files_members_counts_as_memory(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1000)
    assert unpack(zipped({f"{k}.csv": b"1" for k in range(6)}), 0)[0] == b"1"
    with pytest.raises(PisError, match="Unpack the one file"):
        unpack(zipped({f"{k}.csv": b"1" for k in range(7)}), 0)


def test_three_layers_are_unpacked_and_no_more():
    innermost = gzip.compress(b"1\n")
    three_layers = gzip.compress(gzip.compress(innermost))
    assert unpack(three_layers)[0] == b"1\n"
    assert unpack(gzip.compress(three_layers))[0] == innermost


@pytest.mark.parametrize(
    ("names", "sheet", "chosen", "left"),
    [
        ("a.csv readme.txt", None, "a.csv", None),
        ("a.csv readme.txt", "readme.txt", "readme.txt", None),
        ("readme.txt", None, "readme.txt", None),
        ("a.csv d/b.csv", "b.csv", "d/b.csv", None),
        ("a.csv d/b.csv", "d/b.csv", "d/b.csv", None),
        ("a.csv b.csv", 1, "b.csv", None),
        ("book.xlsx", "Sales", "book.xlsx", "Sales"),
        ("book.xlsx", 1, "book.xlsx", 1),
    ],
)
def test_data_sheet_is_spent_only_on_choosing_a_member(names, sheet, chosen, left):
    assert unpack(zipped({name: name for name in names.split()}), sheet) == (chosen.encode(), left)


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (zipped({"a.csv": "", "b.csv": ""}), r"choose one of its files with data\.sheet: a\.csv, b\.csv"),
        (zipped({"mimetype": "", "content.xml": "", "styles.xml": ""}), "OpenDocument"),
        (zipped({"a.csv": "1"})[:-30], "damaged or locked"),
    ],
    ids=["several", "ods", "cut"],
)
def test_an_archive_without_one_clear_file_is_refused(raw, words):
    with pytest.raises(PisError, match=words):
        unpack(raw)


def test_a_tar_file_is_told_from_a_text_that_has_its_mark():
    packed = io.BytesIO()
    member = tarfile.TarInfo("a.csv")
    member.size = 2
    with tarfile.TarFile(fileobj=packed, mode="w") as archive:
        archive.addfile(member, io.BytesIO(b"1\n"))
    assert unpack(packed.getvalue())[0] == b"1\n"
    text = b"m".rjust(257) + b"ustard"
    assert unpack(text)[0] == text


def test_the_one_text_in_an_archive_is_its_sheet_0():
    FILE.write_bytes(zipped({"a.csv": "y\n1.5\n"}))
    assert read_columns(DataSettings(path="file", sheet=0), "key").notes == ["a.csv"]
    with pytest.raises(PisError, match=r"no file of data 1, only a\.csv"):
        read_columns(DataSettings(path="file", sheet=1), "key")


def test_an_image_may_have_25_million_pixels():
    FILE.write_bytes(b"P5 5000 5000 255\n")
    assert images.list_frames(FILE) == [(FILE, 0)]
    FILE.write_bytes(b"P5 5000 5001 255\n")
    with pytest.raises(PisError, match="Scale it down"):
        images.list_frames(FILE)


def test_sixteen_bits_are_scaled_to_eight():
    Image.fromarray(np.array([[0, 257 * 100, 65535]], np.uint16)).save("deep.png")
    assert np.asarray(images.open_image(Path("deep.png"), "key", "L")).tolist() == [[0, 100, 255]]


def test_the_pages_of_one_file_are_its_frames():
    path = Path("film.tif")
    Image.new("L", (1, 1), 10).save(path, save_all=True, append_images=[Image.new("L", (1, 1), 20)])
    assert images.list_frames(path) == [(path, 0), (path, 1)]
    assert images.open_image(path, "key", "L").getpixel((0, 0)) == 10
    assert images.open_image(path, "key", "L", page=1).getpixel((0, 0)) == 20


def test_a_folders_frames_are_its_visible_images_in_numeric_order():
    with pytest.raises(PisError, match="holds no images"):
        images.list_frames(Path())
    for name in ("f10.png", "f9.PNG", ".f1.png", "f2.txt", "1.png"):
        Path(name).touch()
    assert images.list_frames(Path()) == [(Path(name), 0) for name in ("1.png", "f9.PNG", "f10.png")]


@pytest.mark.parametrize(
    ("name", "words"), [("absent", "there is no such file"), ("file", "not a readable image")]
)
def test_what_is_no_image_is_refused(name, words):
    FILE.write_text("words")
    with pytest.raises(PisError, match=words):
        images.open_image(Path(name), "key", "L")
    with pytest.raises(PisError, match=words):
        images.list_frames(Path(name))
