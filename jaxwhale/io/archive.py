"""Saved results: a zip file of JSON and NumPy arrays. Nothing is pickled, so loading runs no code."""

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.errors import InputError
from jaxwhale.io.atomic import write_atomically

FORMAT = 1
_MANIFEST = "result.json"
_MAX_UNPACKED_BYTES = 8 * 2**30


def write_archive(path: Path, kind: str, content: Mapping[str, Any]) -> Path:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def member(suffix: str, data: bytes) -> str:
            name = f"data/{len(archive.filelist)}.{suffix}"
            archive.writestr(name, data)
            return name

        def encode(value: Any) -> Any:
            """Every container is tagged, so that no name of the user's can pass for a tag."""
            if isinstance(value, pd.DataFrame):
                return {"table": encode({name: column.to_numpy() for name, column in value.items()})}
            if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
                return {"labels": [encode(entry) for entry in value.tolist()]}
            if isinstance(value, np.ndarray):
                array = io.BytesIO()
                np.save(array, value, allow_pickle=False)
                return {"array": member("npy", array.getvalue())}
            if isinstance(value, bytes):
                return {"file": member("bin", value)}
            if isinstance(value, Mapping):
                return {"map": [[encode(key), encode(entry)] for key, entry in value.items()]}
            if isinstance(value, list | tuple):
                return {"list" if isinstance(value, list) else "tuple": [encode(entry) for entry in value]}
            if isinstance(value, float) and not np.isfinite(value):
                return {"number": str(value)}
            return encode(value.item()) if isinstance(value, np.generic) else value

        manifest = {"format": FORMAT, "kind": kind, "content": encode(content)}
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
    return write_atomically(path, buffer.getvalue())


def read_archive(path: Path) -> tuple[str, dict[str, Any]]:
    """The kind of result and its content. The zip file's checksums reveal damage."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.filelist) > _MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{path}: this unpacks to over {_MAX_UNPACKED_BYTES // 2**30} GB, the limit for a result."
                )
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] > FORMAT:
                cause = f"this result has format {manifest['format']}; this jaxwhale reads up to {FORMAT}. Upgrade it."
                raise InputError(f"{path}: {cause}")
            return str(manifest["kind"]), dict(_decode(manifest["content"], archive))
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise damaged(path, error) from None


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path}: this is not a saved jaxwhale result, or it is damaged ({cause}). Restore it, or run again."
    )


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, body),) = value.items()
    match tag:
        case "table":
            return pd.DataFrame(_decode(body, archive))
        case "labels":
            return np.array([_decode(entry, archive) for entry in body], object)
        case "array":
            return np.load(io.BytesIO(archive.read(body)), allow_pickle=False)
        case "file":
            return archive.read(body)
        case "map":
            return {_decode(key, archive): _decode(entry, archive) for key, entry in body}
        case "list" | "tuple":
            return (list if tag == "list" else tuple)(_decode(entry, archive) for entry in body)
        case "number":
            return float(body)
    raise ValueError(f"unknown entry '{tag}'")
