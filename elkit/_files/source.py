"""From a path to bytes: unpacking, telling the format from the content, and decoding text."""

import codecs
import gzip
import io
import os
import sys
import unicodedata
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal

from elkit._files.request import MAX_LINE_BYTES, Request, check_size, warn

Format = Literal["text", "xlsx", "parquet", "npy"]

SUPPORTED = "elkit reads CSV, TSV, plain text, xlsx, Parquet and npy, each gzipped or not"
SIGNATURES: dict[bytes, Format] = {b"PK\x03\x04": "xlsx", b"PAR1": "parquet", b"\x93NUMPY": "npy"}
FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password. Save it as plain .xlsx",
    b"%PDF-": "a PDF document. Copy the numbers into a CSV file",
    b"{\\rtf": "a rich-text document. Save it as plain text",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
}
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "cp949")
CONTROL_BYTES = bytes([*range(9), *range(14, 26), *range(28, 31)])
HEAD_BYTES = 2**16


def load(path: str, request: Request) -> tuple[Format, bytes | Path]:
    """The format and the content. Text comes as UTF-8 with one line feed after each line.

    A Parquet file on disk comes as its path, since its columns can be read one by one.
    """
    with ExitStack() as stack:
        stream: Any = _standard_input() if path == "-" else stack.enter_context(open(path, "rb"))
        size = 0 if path == "-" else os.fstat(stream.fileno()).st_size  # zero for a pipe too
        head = stream.read(HEAD_BYTES)
        if size and stream.seekable() and head.startswith(b"PAR1"):
            return "parquet", Path(path)
        check_size(size)
        try:
            if head.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=io.BytesIO(_read_all(head, stream, size)))
                head, size = stream.read(HEAD_BYTES), 0
            # The head is enough to refuse a binary file, however large.
            kind = _format(head, request)
            data = _read_all(head, stream, size)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(
                "The gzip data are truncated or damaged. Copy or download the file again."
            ) from error
    return kind, _to_utf8(data, request) if kind == "text" else data


def _standard_input() -> Any:
    if sys.stdin is None:
        raise ValueError("It is closed. Pipe the data in, or name a file.")
    if sys.stdin.isatty():
        warn("Reading from the keyboard: one number a line, then Ctrl-D (Ctrl-Z on Windows).")
    return sys.stdin.buffer


def _read_all(head: bytes, stream: Any, size: int) -> bytes:
    """The whole stream, whose `head` has been read. Its `size` is zero if that is not known."""
    if size and stream.seekable():
        stream.seek(0)
        head = stream.read(size + 1)
        if len(head) <= size:  # some file systems understate a size
            return head
    content = io.BytesIO()
    content.write(head)
    while block := stream.read(MAX_LINE_BYTES):
        content.write(block)
        check_size(content.tell())
    return content.getvalue()


def _format(head: bytes, request: Request) -> Format:
    for signature, kind in SIGNATURES.items():
        if head.startswith(signature):
            return kind
    for signature, description in FOREIGN.items():
        if head.startswith(signature):
            raise ValueError(f"This is {description}; {SUPPORTED}.")
    encoding = _wide_or_marked_encoding(head) or request.encoding or "latin-1"
    text = head.decode(encoding, errors="replace").encode()
    controls = len(text) - len(text.translate(None, CONTROL_BYTES))
    if controls > len(text) / 50:
        raise ValueError(f"This is a binary file of an unknown kind; {SUPPORTED}.")
    start = text.removeprefix(codecs.BOM_UTF8).lstrip().lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<table", b"{", b"[{")):
        raise ValueError(f"This is HTML, XML or JSON. Export it as CSV; {SUPPORTED}.")
    return "text"


def _wide_or_marked_encoding(data: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte that it puts beside each ASCII character.
    even, odd = (data[start:2000:2].count(0) for start in (0, 1))
    if max(even, odd) > min(len(data), 2000) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _to_utf8(data: bytes, request: Request) -> bytes:
    encoding = _wide_or_marked_encoding(data) or request.encoding
    if encoding is not None or not data.isascii():
        data = _decode(data, encoding, request).replace("\ufeff", "").encode()
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(
            f"Line {line} has a zero byte (NUL), so the file is damaged or binary. Copy it again, "
            "or remove the byte."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.removesuffix(b"\x1a")  # The end-of-file mark of DOS programs.


def _decode(data: bytes, encoding: str | None, request: Request) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(
                f"The text is not valid {encoding}: it is truncated or damaged, or it needs "
                "another --encoding."
            ) from error
    # Digits are the same in every code page, so a wrong one can garble a name but not a number.
    names = [_fold(name) for name in (request.column, request.by, *request.further) if name]
    for page in CODE_PAGES:
        head = _fold(data[:HEAD_BYTES].decode(page, errors="replace"))
        if all(name in head for name in names if not name.isascii()):
            break
    else:
        page = CODE_PAGES[0]
    warn(f"The text is not UTF-8, and was read as {page}. If names look wrong, pass --encoding.")
    # Bytes that the page lacks stay apart, so that two groups never merge.
    return data.decode(page, errors="backslashreplace")


def _fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()
