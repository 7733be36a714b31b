"""Text in any encoding that we support -> UTF-8 with one kind of line end."""

import codecs
import re

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from tgp_top.io.messages import ReadError, show
from tgp_top.io.tables.raw_bytes import line_at

#: Of those that fit a file, the first is taken.
ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be"]
# Beside prose, a table of ids and symbols looks like a mess. So only a total one is ruled out.
_MOST_MESS = 1.0
# cp1252 makes letters of nearly any bytes, but no Western word has these.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]")


def to_utf8(path: str, data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    if encoding is None:
        matches = from_bytes(data, threshold=_MOST_MESS, cp_isolation=ENCODINGS)
        fitting = [name for match in matches for name in match.could_be_from_charset]
        encoding = min(fitting, key=ENCODINGS.index, default="utf_8")
        if encoding == "cp1252" and _NOT_WESTERN.search(data):
            encoding = "utf_8"  # Its error names the line.
        if encoding == "cp1252" and (line := re.search(rb"(?m)^.*[\x80-\xff].*", data)):
            text = show(line[0].decode(encoding).strip())
            notes.append(
                f"not UTF-8, so read as cp1252; check line {line_at(data, line.start())}: {text}"
            )
    encoding = identify_sig_or_bom(data)[0] or encoding
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ReadError(path, f"{show(encoding)} is not a known text encoding") from None
    except UnicodeDecodeError as error:
        cause = f"the text is not valid {encoding.replace('_', '-')}"
        raise ReadError(path, cause, line_at(data, error.start), "encoding") from None
    data = (data if encoding == "utf_8" else text.encode()).removeprefix(codecs.BOM_UTF8)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data:
        cause = "there is a NUL byte, so this is not plain text, or not in the expected encoding"
        raise ReadError(path, cause, line_at(data, data.index(b"\0")), "encoding")
    return data
