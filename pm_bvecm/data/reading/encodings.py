"""Turn bytes into text, with the encoding that was given or that charset-normalizer finds."""

from charset_normalizer import from_bytes

from map_em.errors import InputError
from pm_bvecm.data.reading.request import Request

#: The encodings in which spreadsheets and statistical offices write tables.
UNICODE = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "big5", "cp1253"]
#: An encoding must decode all bytes, and is judged by this many first ones. Numbers tell nothing.
HEADINGS = 256
#: Headings are full of symbols, which the library counts as mess.
MOST_MESS = 50.0


def encoding_of(raw: bytes, request: Request) -> str:
    """Return the request's encoding, or else the likeliest one."""
    if request.encoding is not None:
        return request.encoding
    candidates = UNICODE + CODE_PAGES
    matches = from_bytes(raw, 1, HEADINGS, threshold=MOST_MESS, cp_isolation=candidates)
    if not matches:
        raise InputError("it is not text, Excel, Parquet or Stata. If it is text, set encoding=.")
    # Other text is hardly ever valid UTF-8 by chance, however well it reads in a code page.
    return min(matches, key=lambda match: match.encoding != "utf_8").encoding


def undecodable(encoding: str, reason: object) -> InputError:
    """Return the error for text that does not have this ``encoding``."""
    return InputError(
        f"it cannot be decoded as {encoding!r} ({reason}). Set encoding= to another, such as "
        "'utf-8', 'utf-16' or 'cp1252', which is Western Windows' ANSI."
    )


def decode(raw: bytes, request: Request) -> str:
    """Decode text, warning when the code page had to be guessed."""
    encoding = encoding_of(raw, request)
    try:
        text = raw.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise undecodable(encoding, error) from None
    if request.encoding is None and encoding not in UNICODE:
        request.warn(
            f"It is not UTF-8 and was read as {encoding}. If names look wrong, set encoding=."
        )
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text and request.encoding is not None:
        raise undecodable(encoding, "it has null characters")
    if "\0" in text:
        raise InputError("it is not text, Excel, Parquet or Stata.")
    return text
