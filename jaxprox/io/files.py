"""The one place where bytes come from disk and go to it: unpacking, decoding, and the limits."""

import codecs
import contextlib
import gzip
import io
import os
import secrets
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

# The most that one file may hold once unpacked. A solve needs several copies of its data.
MAX_BYTES = 2**31
_GZIP_MAGIC = b"\x1f\x8b"
_BLOCK = 2**20
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors put in place of a minus sign or a space, and the end-of-file mark of DOS.
_PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""})


class FormatError(ValueError):
    """A file that cannot be read as what it should be. The message names the file and the cause."""

    def __init__(self, path: FilePath, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)

    def __str__(self) -> str:
        path, cause, line = self.args
        return f"{path}: {cause}" if line is None else f"{path}, line {line}: {cause}"


def check_size(path: FilePath, size: int, what: str) -> None:
    """Refuse an allocation of `size` bytes if it is over the limit."""
    if size > MAX_BYTES:
        raise FormatError(
            path, f"{what} is too large for memory: the limit is {MAX_BYTES / 2**30:g} GiB"
        )


def ending(path: FilePath) -> str:
    """The ending that names a file's format, in lower case and without any `.gz`."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def read_bytes(path: FilePath) -> bytes:
    """A file's content, unpacked if it is gzipped, whatever its name."""
    with open(path, "rb") as stream:
        check_size(path, os.fstat(stream.fileno()).st_size, "the file")
        content = stream.read()
    if content.startswith(_GZIP_MAGIC):
        content = _unpack(path, content)
    if not content:
        raise FormatError(path, "the file is empty")
    return content


def _unpack(path: FilePath, packed: bytes) -> bytes:
    try:
        # A first pass keeps nothing, so that a small file cannot unpack into all of memory.
        with gzip.open(io.BytesIO(packed)) as stream:
            while stream.read(_BLOCK):
                check_size(path, stream.tell(), "the unpacked file")
        return gzip.decompress(packed)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FormatError(path, f"the gzip data are truncated or damaged ({error})") from error


def read_lines(path: FilePath) -> list[str]:
    """The lines of a text file in any Unicode encoding, with any line ending."""
    content = read_bytes(path)
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError as error:
        if error.encoding != "utf-8":
            raise FormatError(path, f"the {error.encoding} text is truncated or damaged") from error
        # Numbers and keywords are ASCII, and Latin-1 keeps names distinct in any code page.
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise FormatError(path, "this is a binary file, and not text")
    text = text.translate(_PLAIN).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise FormatError(path, "the file is empty")
    return text.split("\n")


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    if content[1:4:2] == b"\0\0" and 0 not in content[0:4:2]:
        return "utf-16-le"
    if content[0:4:2] == b"\0\0" and 0 not in content[1:4:2]:
        return "utf-16-be"
    return "utf-8"


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A stream whose bytes become the file only once they are all on disk."""
    target = Path(path)
    if target.exists() and not target.is_file():
        # A pipe or a device, such as /dev/stdout, must be written to and not replaced.
        with open(target, "wb") as stream:
            yield stream
        return
    target = target.resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        partial.unlink(missing_ok=True)
