"""From a path to the bytes of one file: unpacked, and in UTF-8 if it is text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from lsrem_jax.errors import InputError
from lsrem_jax.network.labels import listed
from lsrem_jax.network.memory import available_memory, format_bytes, require_memory

MAX_LAYERS = 3
MAX_RATIO = 200  # tables shrink about tenfold
RATIO_APPLIES_FROM = 100e6
_MEMORY_PER_BYTE = 4
_BLOCK = 1 << 22
_SMALLER = "Keep only the rows and columns that you need, or add the events up by day first"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, ValueError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)


def read_bytes(path: Path) -> bytes:
    """The contents of a file, with any gzip, bzip2, xz, zip or tar around it taken off."""
    try:
        require_memory(_MEMORY_PER_BYTE * path.stat().st_size, f"reading {path.name}", _SMALLER)
        with path.open("rb") as stream:
            data = stream.read() if path.is_file() else _read_limited(stream, None, path.name)
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    packed_size = len(data)
    for layer in range(MAX_LAYERS + 1):
        try:
            stream = _inner_stream(data, packed_size, path.name)
            if stream is None:
                return data
            if layer < MAX_LAYERS:
                data = _read_limited(stream, packed_size, path.name)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path.name} is damaged or cannot be unpacked: {error}") from None
    raise InputError(f"{path.name} is packed more than {MAX_LAYERS} times over. Unpack it first.")


def is_workbook(data: bytes) -> bool:
    """Whether bytes from `read_bytes` are an xlsx file, the only zip that it leaves packed."""
    return data.startswith(_ZIP)


def _inner_stream(data: bytes, packed_size: int, name: str) -> Any:
    outer = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return gzip.open(outer)
    if re.match(rb"BZh[1-9]1AY&SY", data):
        return bz2.open(outer)
    if data.startswith(b"\xfd7zXZ\x00"):
        return lzma.open(outer)
    if data[257:265] in (b"ustar\x0000", b"ustar  \x00"):
        bundle = tarfile.TarFile(fileobj=outer)
        return bundle.extractfile(_only_member([x.name for x in bundle if x.isfile()], name))
    if not data.startswith(_ZIP):
        return None
    archive = zipfile.ZipFile(outer)
    size = sum(member.file_size for member in archive.infolist())
    _check_size(size, packed_size, available_memory(), name)
    if "xl/workbook.xml" in archive.namelist():
        return None
    if "mimetype" in archive.namelist() or "xl/workbook.bin" in archive.namelist():
        raise InputError(f"{name} is a kind of document that is not read. Save it as xlsx or CSV.")
    return archive.open(_only_member([x for x in archive.namelist() if x[-1:] != "/"], name))


def _only_member(members: list[str], name: str) -> str:
    aside = r"(?i)\.|readme|licen[cs]e|citation\.|thumbs\.db"
    visible = [x for x in members if not re.match(aside, PurePosixPath(x).name)]
    if len(visible) != 1:
        contents = f"several files: {listed(visible)}" if visible else "no data file"
        raise InputError(f"{name} holds {contents}. Unpack it and name the file with the table.")
    return visible[0]


def _read_limited(stream: Any, packed_size: int | None, name: str) -> bytes:
    available, unpacked = available_memory(), io.BytesIO()
    while block := stream.read(_BLOCK):
        unpacked.write(block)
        _check_size(unpacked.tell(), packed_size, available, name)
    return unpacked.getvalue()


def _check_size(size: int, packed_size: int | None, available: float, name: str) -> None:
    if _MEMORY_PER_BYTE * size > available:
        raise InputError(
            f"{name} unpacks to at least {format_bytes(size)}, too much to read in the "
            f"{format_bytes(available)} of memory available. {_SMALLER}."
        )
    if packed_size is not None and size > max(RATIO_APPLIES_FROM, MAX_RATIO * packed_size):
        raise InputError(
            f"{name} unpacks to over {MAX_RATIO} times its size, at least {format_bytes(size)}. "
            "If it really is a table, unpack it first."
        )


def to_utf8(data: bytes, encoding: str | None, name: str) -> tuple[bytes, tuple[str, ...]]:
    """Text in UTF-8 with no byte-order mark and with LF line ends, and what was assumed."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    notes = ()
    encoding = encoding or _marked_encoding(data)
    if encoding is None and b"\x00" not in data and not _is_utf8(data):
        encoding, notes = _code_page(data, name)
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except LookupError:
            raise InputError(f"The encoding {encoding!r} is not known. Try 'cp1252'.") from None
        except UnicodeError as error:
            raise InputError(
                f"{name} is not valid {encoding} ({error}). Name its encoding with encoding= "
                "(--encoding)."
            ) from None
    if b"\x00" in data:
        raise InputError(
            f"{name} is not a text table: it holds zero bytes. Save it as CSV, JSON, Parquet or "
            "xlsx, or name its encoding with encoding= (--encoding)."
        )
    if b"\xef" in data:  # joined files have marks in the middle too
        data = data.replace(codecs.BOM_UTF8, b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a"), notes


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.3 * len(high) and low.count(0) < 0.05 * len(low):
            return encoding
    return None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _BLOCK):
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, name: str) -> tuple[str, tuple[str, ...]]:
    """Guess a legacy encoding, and show a word so that the user can check the guess."""
    first = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    lines = [x for x in data[start : start + _BLOCK].splitlines() if not x.isascii()][:500]
    sample = b"\n".join(lines)
    words = re.findall(rb"[A-Za-z\x80-\xff]+", sample)
    if any(not word.isascii() and len(word) > 3 and _is_utf8(word) for word in words) and any(
        re.search(rb"\xc3[\xa0-\xbf]", word) and re.search(rb"[a-z]", word) for word in words
    ):
        raise InputError(
            f"{name} mixes UTF-8 with another encoding, so one name may have two spellings. "
            "Save all of it as UTF-8, or name one encoding with encoding= (--encoding)."
        )
    # Detectors are unreliable on the odd accent in Western text, by far the most common case.
    western = sample.decode("cp1252", "replace")
    accents = [c for c in western if not c.isascii()]
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{4}", sample) or not all(
        (c.isalpha() and c not in "ƒˆªºµ") or c in "€£°’‘“”–—…«»\xa0" for c in accents
    ):
        import charset_normalizer

        best = charset_normalizer.from_bytes(sample).best()
        encoding = "latin-1" if best is None or best.encoding.startswith("utf") else best.encoding
    word = re.search(r"\w*[^\x00-\x7f]\w*", sample.decode(encoding, "replace"))
    shown = word[0][:30] if word else ""
    note = (
        f"{name} is not UTF-8 and is read as {encoding}, which gives {shown!r}; if that is wrong, "
        "pass encoding= (--encoding)."
    )
    return encoding, (note,)
