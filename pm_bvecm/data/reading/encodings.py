"""Decode text, whether or not it says how."""

import codecs
import re

from map_em.errors import InputError
from pm_bvecm.data.reading.request import Request

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(raw: bytes) -> str | None:
    """Return the wide encoding that a byte-order mark, or many zero bytes, point to."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    head = raw[:4096]
    if not marked and head.count(0) > len(head) / 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return marked


def decode(raw: bytes, request: Request) -> str:
    """Decode text, warning when the code page had to be guessed."""
    encoding, marked = request.encoding, marked_encoding(raw)
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except (LookupError, UnicodeDecodeError) as error:
        if isinstance(error, UnicodeDecodeError) and not (encoding or marked):
            _refuse_broken_utf8(raw, error.start)
        if encoding or marked:
            raise InputError(f"it cannot be decoded ({error}). Set encoding=.") from None
        text = _decode_legacy(raw, request)
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("it is not text, Excel, Parquet or Stata.")
    return text


def _refuse_broken_utf8(raw: bytes, position: int) -> None:
    """Refuse a stray byte in UTF-8: another code page would give one name two spellings."""
    text = raw.decode(errors="replace")
    broken = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * broken and b"\0" not in raw:
        line = raw.count(b"\n", 0, position) + 1
        raise InputError(
            f"it is UTF-8 but for a stray byte on line {line}. Mend it or set encoding=."
        )


def _decode_legacy(raw: bytes, request: Request) -> str:
    if b"\0" in raw:
        return "\0 "
    guess = "cp1252"
    if re.search(rb"[\x80-\xff]{4}", raw):  # whole words outside ASCII: not a western script
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", raw[:1_000_000]))
        usual = ["cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253", "cp1252", "cp1250"]
        best = from_bytes(words, cp_isolation=usual).best()
        guess = best.encoding if best else guess
    request.warn(f"It is not UTF-8 and was read as {guess}. If names look wrong, set encoding=.")
    return raw.decode(guess, errors="replace")
