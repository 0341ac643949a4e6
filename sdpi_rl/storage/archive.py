"""The container: `agent.json` and `tensors.safetensors` in one zip, written atomically."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from sdpi_rl import limits
from sdpi_rl.atomic_files import replacing
from sdpi_rl.storage.unpacking import (
    BYTES_PER_NUMBER,
    allowed_bytes,
    read_member,
    require_small_record,
    require_small_tensors,
)

FORMAT = "sdpi-rl"
VERSION = 3  # a later version only adds keys, whose absence means what the earlier ones meant
_RECORD = "agent.json"
_TENSORS = "tensors.safetensors"


def write_archive(path: str | os.PathLike[str], kind: str, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write an agent of `kind` to `path`, adding ".zip" when the name lacks it. What could not be read is refused."""
    path = Path(path)
    path = path if path.suffix == ".zip" else path.with_name(f"{path.name}.zip")
    text = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, "record": record}).encode()
    data = safetensors.torch.save({name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()})
    require_small_record(text, path)
    require_small_tensors(data, path, limits.MAX_AGENT_BYTES)
    # Large tensors are left uncompressed: a sparse matrix would shrink more than `read_archive` allows.
    is_large = len(data) > limits.FREE_AGENT_BYTES // BYTES_PER_NUMBER
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECORD), text, zipfile.ZIP_DEFLATED)
        archive.writestr(zipfile.ZipInfo(_TENSORS), data, zipfile.ZIP_STORED if is_large else zipfile.ZIP_DEFLATED)


def find_archive(path: str | os.PathLike[str]) -> Path:
    """The file meant by `path`: itself, itself with ".zip", or the `agent.zip` of a run folder."""
    for candidate in (Path(path), Path(f"{path}.zip"), Path(path) / "agent.zip"):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"There is no saved agent at {path} (nor {path}.zip, nor agent.zip inside it).")


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, Tensor]]:
    """The kind, the record and the tensors of a saved agent."""
    path = find_archive(path)
    allowed = allowed_bytes(path.stat().st_size)
    try:
        with zipfile.ZipFile(path) as archive:
            if not {_RECORD, _TENSORS} <= set(archive.namelist()):
                raise ValueError(f"{path} is a zip file, but not an agent saved by sdpi-rl: it has no {_RECORD}.")
            text = read_member(archive, _RECORD, limits.MAX_RECORD_BYTES)
            data = read_member(archive, _TENSORS, allowed)
        require_small_record(text, path)
        document = json.loads(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError(f"{path} is not an agent saved by sdpi-rl.")
        if document.get("version") not in range(1, VERSION + 1):
            raise ValueError(
                f"{path} has format version {document.get('version')!r}, and this sdpi-rl reads up to {VERSION}. "
                "Upgrade sdpi-rl."
            )
        require_small_tensors(data, path, allowed)
        return document["kind"], document["record"], safetensors.torch.load(data)
    except (
        zipfile.BadZipFile,
        zlib.error,
        AttributeError,
        EOFError,
        KeyError,
        OverflowError,
        RuntimeError,
        TypeError,
        UnicodeError,
        json.JSONDecodeError,
        safetensors.SafetensorError,
    ) as error:
        raise ValueError(f"{path} is truncated, damaged or not a saved agent ({error}).") from error
