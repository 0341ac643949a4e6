"""Text files as editors and spreadsheets save them."""

from __future__ import annotations

import codecs
import os
import warnings
from pathlib import Path

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What a file is, and what reads it, by its first bytes.
_NOT_TEXT = {
    b"PK\x03\x04": ("an Excel workbook or another zip archive", "pandas.read_excel, or unpack it"),
    b"\xd0\xcf\x11\xe0": ("an Excel workbook", "pandas.read_excel"),
    b"\x1f\x8b": ("compressed with gzip", "pandas.read_csv"),
    b"PAR1": ("a Parquet file", "pandas.read_parquet"),
    b"ARROW1\x00": ("a Feather file", "pandas.read_feather"),
    b"MATLAB 5.0 MAT-file": ("a MATLAB file", "scipy.io.loadmat"),
    b"MATLAB 7.3 MAT-file": ("a MATLAB 7.3 file", "h5py"),
    b"\x89HDF": ("an HDF5 file", "pandas.read_hdf or h5py"),
    b"\x93NUMPY": ("a NumPy array", "numpy.load"),
    b"SQLite format 3\x00": ("an SQLite database", "pandas.read_sql"),
}


def binary_format(raw: bytes, name: str) -> tuple[str, str] | None:
    """What the file called `name` is and what reads it, if it is of a well-known kind that is not text."""
    if name.lower().endswith(".mat") and b"\x00" in raw[:4]:  # version 4 has no mark
        return _NOT_TEXT[b"MATLAB 5.0 MAT-file"]
    return next((kind for start, kind in _NOT_TEXT.items() if raw.startswith(start)), None)


def declared_encoding(raw: bytes) -> str | None:
    """The Unicode encoding that the bytes themselves show, or None for a legacy code page."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero high bytes of digits, punctuation and line ends.
    even = raw[:4096:2].count(0)
    odd = raw[1:4096:2].count(0)
    if max(even, odd) > len(raw[:4096]) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(raw: bytes, encoding: str, name: str, errors: str = "strict") -> str:
    """The text of the file called `name`, with no byte-order mark and with "\\n" ending each line."""
    if binary := binary_format(raw, name):
        raise ValueError(f"{name} is {binary[0]}, not text. Save it as plain text first.")
    try:
        text = raw.decode(encoding, errors)
    except LookupError as error:
        raise ValueError(f'Unknown encoding {encoding!r}. Examples: "utf-8", "cp1252".') from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: byte 0x{raw[error.start]:02x} is not {encoding} text. Save it as UTF-8."
        ) from error
    text = text.rstrip("\x00\x1a")  # padding left by an interrupted write, and the DOS end-of-file mark
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ValueError(f"{name}, line {line} holds a zero byte: the file is damaged, or is not {encoding} text.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    Bytes do not say which legacy code page they are in. Unless `encoding` names it, such a file is read as
    Western European, with a warning that shows the first line this affects.
    """
    raw = Path(path).read_bytes()
    if known := encoding or declared_encoding(raw):
        return decode(raw, known, str(path))
    guess = "latin-1" if "\ufffd" in raw.decode("cp1252", "replace") else "cp1252"
    text = decode(raw, guess, str(path))
    number, line = next((k, line) for k, line in enumerate(text.split("\n"), 1) if not line.isascii())
    warnings.warn(
        f"{path} is not UTF-8, so it was read as {guess}: line {number} became {line[:80]!r}. "
        "If that is wrong, save the file as UTF-8.",
        stacklevel=2,
    )
    return text
