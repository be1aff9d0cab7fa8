"""The names of the months, in many languages."""

import unicodedata
from functools import cache

#: Croatian is left out: it uses Polish and Czech names for other months.
_LANGUAGES = "de de_AT fr es it pt nl pl cs sk sl ru uk bg tr sv da nb fi hu ro el id"
#: What spreadsheets write beside the standard abbreviations.
_OTHERS = {"mrz": 3, "sept": 9}


def _bare(word: str) -> str:
    """Drop case and accents, which exports often lose."""
    return "".join(filter(str.isalpha, unicodedata.normalize("NFKD", word.casefold())))


@cache
def _names(languages: str) -> dict[str, int]:
    """Return the names and their first 3 or 4 letters, wherever they mean only one month."""
    from babel.dates import get_month_names

    given: dict[str, set[int]] = {}
    short: dict[str, set[int]] = {}
    for language in languages.split():
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for month, name in get_month_names(width, context, language).items():  # type: ignore[arg-type]
                    given.setdefault(_bare(name), set()).add(month)
                    for length in (3, 4):
                        short.setdefault(_bare(name)[:length], set()).add(month)
    return {name: min(months) for name, months in (short | given).items() if len(months) == 1}


@cache
def month_number(word: str) -> int | None:
    """Return the month, from 1 to 12, that a word names."""
    word = _bare(word)
    if len(word) < 3:
        return None
    return _names("en").get(word) or _OTHERS.get(word) or _names(_LANGUAGES).get(word)
