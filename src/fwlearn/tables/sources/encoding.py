"""Bring text in any encoding to UTF-8 with plain line ends."""

import codecs
import re
from contextlib import suppress
from itertools import islice

from fwlearn.errors import DataError
from fwlearn.tables.file import option
from fwlearn.tables.spelling import quote
from fwlearn.tables.tuning import TUNING

# UTF-32 comes first because its little-endian mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_BYTES = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1e]")
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    chr(0xDC00 + byte): bytes([byte]).decode("cp1252", "ignore") or chr(byte)
    for byte in range(128, 256)
}
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")
# The usual code pages for Cyrillic, Greek, Hebrew, Arabic, Thai, Japanese, Chinese and Korean.
_OTHER_SCRIPTS = "cp1251 cp1253 cp1255 cp1256 cp874 cp932 gb18030 cp950 cp949"


def to_utf8(data: bytes, declared: str | None, title: str, notices: list[str]) -> tuple[bytes, str]:
    """Return the text as UTF-8, and the name of the encoding that it had."""
    encoding = declared or _wide_encoding(data)
    if encoding:
        data = _transcode(data, encoding, title)
        if not declared:
            notices.append(f"Read {title} as {encoding.upper()}.")
    _refuse_binary(data[: TUNING.encoding_sample], title)
    if not encoding and not data.isascii():
        data, encoding = _repair(data, title, notices)
    # Old DOS programs end a file with the byte 0x1A.
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, encoding or "utf-8"


def _wide_encoding(data: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 and return its name, or return None for any other encoding."""
    for byte_order_mark, encoding in _MARKS:
        if data.startswith(byte_order_mark):
            return encoding
    # Without a byte order mark, UTF-16 shows as a zero in the high byte of most characters.
    even, odd = data[0 : TUNING.encoding_sample : 2], data[1 : TUNING.encoding_sample : 2]
    for high_bytes, low_bytes, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        high_is_zero = high_bytes.count(0) > TUNING.utf16_high_zero_share * len(high_bytes)
        low_is_filled = low_bytes.count(0) < TUNING.utf16_low_zero_share * len(low_bytes)
        if high_is_zero and low_is_filled:
            return encoding
    return None


def _transcode(data: bytes, encoding: str, title: str) -> bytes:
    """Convert text from `encoding` to UTF-8, or raise an error that says where that fails."""
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        raise DataError(
            f"Cannot read {title} as {encoding} (byte {getattr(error, 'start', 0) + 1:,}): it is "
            f"truncated, or has another encoding. Name that, as in {option('encoding', 'cp1252')}."
        ) from error


def _refuse_binary(sample: bytes, title: str) -> None:
    """Raise an error if a file's first bytes have too many zeros or control codes to be text."""
    controls = len(_CONTROL_BYTES.findall(sample))
    has_many_controls = controls > TUNING.binary_control_share * len(sample)
    has_many_zeros = sample.count(0) > TUNING.binary_zero_share * len(sample)
    if has_many_controls or has_many_zeros:
        raise DataError(
            f"Cannot read {title}: it is binary, and corrupt or in no known format. Save it as "
            "CSV, TSV, xlsx, Parquet, Feather, JSON lines, dta, sav, sas7bdat, xpt or rds."
        )


def _repair(data: bytes, title: str, notices: list[str]) -> tuple[bytes, str]:
    """Convert text that may not be valid UTF-8, and return it as UTF-8 with its encoding's name.

    Text in a script other than Latin is decoded by its detected code page. Otherwise the valid
    UTF-8 is kept, and only the invalid bytes are read as Windows-1252. Edited files often mix those
    two encodings. The guess is added to `notices`, in a message that calls the file `title`.
    """
    # Each invalid byte becomes a placeholder character, which `_UNDECODED` matches.
    text = data.decode("utf-8", "surrogateescape")
    first = _UNDECODED.search(text)
    if first is None:
        return data, "utf-8"
    at = first.start()
    if encoding := _other_script(data):
        text, name = data.decode(encoding), encoding
        at = next(place for place, letter in enumerate(text) if not letter.isascii())
    else:
        text = _UNDECODED.sub(lambda match: _WINDOWS_1252[match[0]], text)
        encoding, name = "cp1252", "Windows-1252"
    example = text[max(0, at - 8) : at + 12]
    notices.append(
        f"Read {title} as {name}, since it is not valid UTF-8. If {quote(example)} looks "
        f"wrong, name the encoding, as in {option('encoding', 'cp1250')}."
    )
    return text.encode(), encoding


def _other_script(data: bytes) -> str | None:
    """Detect the encoding of text in a non-Latin script, such as Cyrillic, or else return None.

    Such text is recognised by its runs of non-ASCII bytes, whereas accented Latin letters mostly
    come singly. Only then is charset-normalizer asked, since it mistakes short Western European
    tables for cp1250.
    """
    runs = [match[0] for match in islice(_HIGH_RUN.finditer(data), TUNING.encoding_sample)]
    # Decoding turns each invalid byte into a placeholder, which `_UNDECODED` matches.
    not_utf8 = [run for run in runs if _UNDECODED.search(run.decode("utf-8", "surrogateescape"))]
    # Go on only if most runs are longer than one byte and are not valid UTF-8.
    if 2 * sum(len(run) > 1 for run in not_utf8) <= len(runs):
        return None
    from charset_normalizer import from_bytes

    # Pass only the non-ASCII cells, because charset-normalizer reads many digits and separators as
    # a sign of a wrong encoding.
    cells = islice(re.finditer(rb"[^,;\t\r\n\"]+", data), TUNING.script_sample_cells)
    words = dict.fromkeys(cell[0] for cell in cells if not cell[0].isascii())
    # Take the first guess that decodes all of the data.
    for match in from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS.split()):
        with suppress(UnicodeError):
            data.decode(match.encoding)
            return match.encoding
    return None
