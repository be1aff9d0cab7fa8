"""Say the library's messages in the command line's terms."""

import re

#: How the library's messages name a setting, and how the command line does.
_FLAGS = {
    "dayfirst=True or dayfirst=False": "--dayfirst or --monthfirst",
    " clean=True keeps the longest stretch without a long hole.": "",  # commands always clean
    "find_pairs": "pm-bvecm pairs",
    "max_stale=1": "--max-stale 1",
    "log=True": "--log",
    "log='auto'": "--log-series auto",
    "fit.rank_posterior() gives": "pm-bvecm sample --joint gives",
    "sparse=False": "--no-sparse",
    "sparse=True": "--sparse",
    "needs exog_coint= with": "needs --future-exog-coint with",
    "needs exog= with": "needs --future-exog with",
}
_SETTING = re.compile(
    r"\b(field|date_format|decimal|sep|encoding|sheet|table|missing|duplicates|max_hole|resample"
    r"|header_line|date_column|averaged|overlap|max_missing)=(?=[\s.,]|$)"
)


def for_terminal(message: object) -> str:
    """Return one line that names flags, and cannot steer the terminal."""
    text = " ".join(str(message).split())
    text = re.sub(r"clean=\{'(\w+)': (?:\.\.\.|(\d+))\}", r"\1=\2", text)
    for setting, flag in _FLAGS.items():
        text = text.replace(setting, flag)
    text = re.sub(r"\b(seasons|rank|draws)=(?=\d)", r"--\1 ", text)
    text = re.sub(r"\b(breaks|gaps|errors)='(\w+)'", r"--\1 \2", text)
    text = _SETTING.sub(lambda found: "--" + found[1].replace("_", "-"), text)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def in_command_terms(notes: list[str]) -> list[str]:
    """Return each note as `for_terminal` words it."""
    return list(map(for_terminal, notes))
