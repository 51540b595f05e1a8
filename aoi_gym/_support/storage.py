"""Decode text files of unknown encoding, and write files atomically."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from aoi_gym.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Decode a file's bytes. Return the text with Unix line ends, and whether Windows-1252 was assumed."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    encoding = encoding or next(marked, None)
    head = data[:1024]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8 or cp1251") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"the file is not valid {encoding} ({error})") from None
        # Latin-1 stands in where Windows-1252 has gaps, so that different names stay different.
        gaps = any(byte in data for byte in b"\x81\x8d\x8f\x90\x9d")
        text, assumed = data.decode("latin-1" if gaps else "cp1252"), True
    if re.search("[\0-\x08]", text[:16]) or text.count("\0", 0, 1024) > 16:
        raise InputError("this is a binary file, not text; save it as plain text in UTF-8")
    text = text.replace("\0", "")  # fixed-width exports pad with these
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), assumed


def check_free(path: Path, overwrite: bool = False) -> None:
    """Refuse to replace an existing file unless asked to."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file instead")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists; choose another name, or replace it with --force "
            "(overwrite=True in Python)"
        )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file, which takes the place of ``path`` once it is written in full."""
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:  # it would name the scratch file, or none
        reason = error.strerror or str(error)
        advice = f"cannot write {path}: {reason}; check the folder, its rights and the free space"
        raise type(error)(*([error.errno] if error.errno else []), advice) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
