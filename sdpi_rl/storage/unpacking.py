"""Checks that a saved file's contents take memory in proportion to the file, made before they are parsed."""

from __future__ import annotations

import json
import math
import zipfile
from pathlib import Path

from sdpi_rl import limits

_REMEDY = "No saved agent is so large."
BYTES_PER_NUMBER = 8  # whatever its type in the file, it may be made a float64


def allowed_bytes(file_size: int) -> int:
    """The most that a file of this size may unpack to."""
    return min(limits.MAX_AGENT_BYTES, limits.FREE_AGENT_BYTES + limits.MAX_COMPRESSION * file_size)


def read_member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    """A member of at most `most` bytes. No more than its stated size is unpacked, even if that is false."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others unpack all at once
        raise ValueError(f"{archive.filename} was packed again by another method. Use plain zip compression (deflate).")
    limits.require_at_most(f"The unpacked size of {name} in {archive.filename}", member.file_size, most, _REMEDY)
    with archive.open(member) as file:
        return file.read(member.file_size)


def require_small_record(text: bytes, path: Path) -> None:
    """Refuse JSON that is too long, or has too many values: each takes up to a hundred bytes once it is parsed."""
    limits.require_at_most(f"The size of the record of {path}", len(text), limits.MAX_RECORD_BYTES, _REMEDY)
    values = sum(text.count(mark) for mark in (b",", b":", b"[", b"{"))
    limits.require_at_most(f"The number of values in the record of {path}", values, limits.MAX_RECORD_VALUES, _REMEDY)


def require_small_tensors(data: bytes, path: Path, most: int) -> None:
    """Refuse safetensors whose list is too long, or whose shapes would take more than `most` bytes as float64."""
    length = int.from_bytes(data[:8], "little")
    if length > len(data):
        raise EOFError("its list of tensors is cut short")
    limits.require_at_most(f"The size of the list of tensors in {path}", length, limits.MAX_TENSOR_LIST_BYTES, _REMEDY)
    header = json.loads(data[8 : 8 + length])
    shapes = [entry["shape"] for name, entry in header.items() if name != "__metadata__"]
    # An empty axis counts as one: a tensor of shape (n, 0) holds nothing, but has n rows.
    numbers = sum(math.prod(max(1.0, float(size)) for size in shape) for shape in shapes)
    limits.require_at_most(f"The unpacked size of the tensors in {path}", BYTES_PER_NUMBER * numbers, most, _REMEDY)
