"""The bytes of a file, unpacked and within the limits."""

import gzip
import io
import os
import shutil
import zlib
from collections import deque
from collections.abc import Iterator

from tgp_top.io import limits
from tgp_top.io.messages import ReadError

UNMEASURED_BYTES = 2**28
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ\x00": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF-": "a PDF",
    b"<?xml": "XML",
    b"<!DOCTYPE": "a web page",
    b'{"': "JSON",
    b"{\n": "JSON",
    b"[{": "JSON",
    b"[\n": "JSON",
    b"\x93NUMPY": "a NumPy array",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


def read_bytes(path: str) -> bytes:
    """Read a file or a pipe. Its content, not its name, says whether it is gzipped."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            check_size(path, size)
            if file.peek(2)[:2] == b"\x1f\x8b":
                data = _read_stream(path, gzip.GzipFile(fileobj=file), rewinds=size > 0)
            else:
                data = file.read(size) if size else _read_stream(path, file, rewinds=False)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ReadError(path, f"the gzip data is damaged or cut short ({error})") from None
    except OSError as error:
        raise ReadError(path, (error.strerror or str(error)).lower()) from None
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise ReadError(path, f"the file is {what}; save it as CSV, xlsx or Parquet")
    return data


def _read_stream(path: str, stream: io.BufferedIOBase, *, rewinds: bool) -> bytes:
    content = io.BytesIO()
    chunks = _checked_chunks(path, stream)
    for chunk in chunks:
        content.write(chunk)
        if rewinds and content.tell() > UNMEASURED_BYTES:
            # A small archive can fill the memory, so a large content is measured before it is kept.
            deque(chunks, maxlen=0)
            stream.seek(content.tell())
            shutil.copyfileobj(stream, content)
    return content.getvalue()


def _checked_chunks(path: str, stream: io.BufferedIOBase) -> Iterator[bytes]:
    size = lines = 0
    while chunk := stream.read(limits.MAX_LINE_BYTES + 1):
        if len(chunk) > limits.MAX_LINE_BYTES and b"\n" not in chunk and b"\r" not in chunk:
            raise long_line(path, lines + 1)
        size = size + len(chunk)
        lines = lines + chunk.count(b"\n")
        check_size(path, size)
        check_line_count(path, lines)
        yield chunk


def check_size(path: str, size: int) -> None:
    if size > limits.MAX_BYTES:
        limit = f"{limits.MAX_BYTES:,} bytes after decompression"
        raise ReadError(path, f"the content is larger than the limit of {limit}")


def check_lines(path: str, data: bytes) -> None:
    if len(data) > limits.MAX_LINES:
        check_line_count(path, data.count(b"\n"))
    start = 0
    while len(data) - start > limits.MAX_LINE_BYTES:
        end = data.rfind(b"\n", start, start + limits.MAX_LINE_BYTES + 1)
        if end < 0:
            raise long_line(path, line_at(data, start))
        start = end + 1


def line_at(data: bytes, offset: int) -> int:
    return data.count(b"\n", 0, offset) + 1


def check_line_count(path: str, lines: int) -> None:
    if lines > limits.MAX_LINES:
        raise ReadError(path, f"the file has more than the limit of {limits.MAX_LINES:,} lines")


def check_columns(path: str, width: int, line: int | None = None) -> None:
    if width > limits.MAX_COLUMNS:
        cause = f"the table has more than the limit of {limits.MAX_COLUMNS:,} columns"
        raise ReadError(path, cause, line)


def long_line(path: str, line: int | None) -> ReadError:
    cause = f"the line is longer than the limit of {limits.MAX_LINE_BYTES:,} bytes"
    return ReadError(path, cause, line)
