"""Find study files and read their TOML. This module stays light, so that `jaxwhale list` answers at once."""

import codecs
import os
import shutil
import tomllib
from pathlib import Path
from typing import Any

from jaxwhale.errors import InputError, suggestion

STUDY_FILE = "study.toml"
TEMPLATES = ("simple",)
_MAX_BYTES = 1_000_000


def bundled() -> dict[str, Path]:
    """A wheel holds the studies inside the package; a checkout keeps them beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "_studies" if (package / "_studies").is_dir() else package.parent / "data"
    return {path.parent.name: path for path in sorted(folder.glob(f"*/{STUDY_FILE}"))}


def locate(target: str | os.PathLike[str]) -> Path:
    """A study file, a folder that holds one, or else a bundled study's name."""
    path, studies = Path(target), bundled()
    if path.is_file():
        return path
    if (path / STUDY_FILE).is_file():
        return path / STUDY_FILE
    if str(target) in studies:
        return studies[str(target)]
    if path.is_dir():
        raise InputError(f"{path}: this folder has no {STUDY_FILE}. Start one with 'jaxwhale init simple DIR'.")
    raise InputError(f"'{target}' is not a study file, a folder or a bundled study. {suggestion(target, studies)}")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path}: over {_MAX_BYTES:,} bytes, which is too large for a study file.")
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save the study file as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not a valid study file (TOML): {error}.") from None


def copy_study(name: str, folder: Path) -> list[Path]:
    """Copy a bundled study to edit. No existing file is replaced."""
    studies = bundled()
    if name not in studies:
        raise InputError(f"There is no bundled study '{name}'. {suggestion(name, studies)}")
    sources = sorted(path for path in studies[name].parent.iterdir() if path.is_file())
    if taken := [source.name for source in sources if (folder / source.name).exists()]:
        raise InputError(f"{folder} already holds {', '.join(taken)}. Nothing was changed; choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(source, folder / source.name)) for source in sources]
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None
