"""From a path to the bytes of one file, unpacked."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any

from lsrem_jax.common.labels import listed
from lsrem_jax.common.memory import available_memory, format_bytes, require_memory
from lsrem_jax.errors import InputError

MAX_LAYERS = 3
MAX_RATIO = 200  # tables shrink about tenfold
RATIO_APPLIES_FROM = 100e6
_MEMORY_PER_BYTE = 4
_BLOCK = 1 << 22
_SMALLER = "Keep only the rows and columns that you need, or add the events up by day first"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, ValueError, OverflowError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError),
)


def read_bytes(path: Path) -> bytes:
    """The contents of a file, unpacked from any gzip, bzip2, xz, zip or tar."""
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
    """Whether bytes from `read_bytes` are a workbook, the only zip that it leaves packed."""
    return data.startswith((*_ZIP, b"\xd0\xcf\x11\xe0"))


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
    if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
        return None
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
