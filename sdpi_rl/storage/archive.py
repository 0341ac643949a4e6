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

FORMAT, VERSION = "sdpi-rl", 2  # version 2 only adds keys, whose absence means what version 1 meant
_RECORD, _TENSORS = "agent.json", "tensors.safetensors"


def write_archive(path: str | os.PathLike[str], kind: str, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write an agent of `kind` to `path`, adding ".zip" when the name lacks it."""
    path = Path(path)
    path = path if path.suffix == ".zip" else path.with_name(f"{path.name}.zip")
    text = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, "record": record})
    data = safetensors.torch.save({name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()})
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in ((_RECORD, text.encode()), (_TENSORS, data)):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def find_archive(path: str | os.PathLike[str]) -> Path:
    """The file meant by `path`: itself, itself with ".zip", or the `agent.zip` of a run folder."""
    for candidate in (Path(path), Path(f"{path}.zip"), Path(path) / "agent.zip"):
        if candidate.is_file():
            return candidate
    raise FileNotFoundError(f"There is no saved agent at {path} (nor {path}.zip, nor agent.zip inside it).")


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, Tensor]]:
    """The kind, the record and the tensors of a saved agent."""
    path = find_archive(path)
    try:
        with zipfile.ZipFile(path) as archive:
            if not {_RECORD, _TENSORS} <= set(archive.namelist()):
                raise ValueError(f"{path} is a zip file, but not an agent saved by sdpi-rl: it has no {_RECORD}.")
            size = sum(member.file_size for member in archive.infolist())
            limits.require_at_most(
                f"The unpacked size of {path}", size, limits.MAX_AGENT_BYTES, "No agent is so large."
            )
            document, data = json.loads(archive.read(_RECORD)), archive.read(_TENSORS)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError(f"{path} is not an agent saved by sdpi-rl.")
        if document.get("version") not in range(1, VERSION + 1):
            raise ValueError(
                f"{path} has format version {document.get('version')!r}, and this sdpi-rl reads up to {VERSION}. "
                "Upgrade sdpi-rl."
            )
        return document["kind"], document["record"], safetensors.torch.load(data)
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        RuntimeError,
        UnicodeError,
        json.JSONDecodeError,
        safetensors.SafetensorError,
    ) as error:
        raise ValueError(f"{path} is truncated, damaged or not a saved agent ({error}).") from error
