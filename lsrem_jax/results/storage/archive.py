"""One zip file of JSON and named arrays, written atomically and read without pickle."""

import json
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lsrem_jax.common.memory import require_memory
from lsrem_jax.errors import InputError

Arrays = dict[str, np.ndarray]
_HEADER = "header.json"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    ValueError,
    EOFError,
    OverflowError,
    SyntaxError,
    tokenize.TokenError,
    RuntimeError,
    MemoryError,
)


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def write(path: str | os.PathLike, header: dict[str, Any], arrays: Arrays) -> None:
    """Write under a temporary name and then rename, so that a failure leaves the old file."""
    path = Path(path)
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as bundle:
                bundle.writestr(_HEADER, json.dumps(header, indent=1))
                for name, array in arrays.items():
                    with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def read(path: str | os.PathLike) -> tuple[dict[str, Any], Arrays]:
    try:
        with zipfile.ZipFile(path) as bundle:
            size = sum(entry.file_size for entry in bundle.infolist())
            require_memory(size, f"opening {path}", "Open it on a larger machine")
            header, arrays = json.loads(bundle.read(_HEADER)), {}
            for name in set(bundle.namelist()) - {_HEADER}:
                with bundle.open(name) as member:
                    arrays[name.removesuffix(".npy")] = np.lib.format.read_array(
                        member, allow_pickle=False
                    )
                    member.read()  # the checksum is tested at the end of a member
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a saved fit ({error}).") from error
    if not isinstance(header, dict):
        raise InputError(f"{path} is not a saved fit.")
    return header, arrays
