"""Notes: what a user should know of a result, as sentences.

Code that has something to say calls `note`. The sentence joins the list of each `collecting` block
that is open around it, which is how a fit comes to store it. If it has a category, it is also
raised as a warning at the user's own line. The lists belong to the calling thread, so fits in other
threads keep theirs apart.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

#: Sentences in the order in which they were said, each with its warning's category or None.
Notes = dict[str, type[Warning] | None]

_PACKAGES = tuple(f"{Path(__file__).parents[1] / name}{os.sep}" for name in ("map_em", "pm_bvecm"))
#: The open lists, innermost first, and whether each holds its notes back.
_open: ContextVar[tuple[tuple[Notes, bool], ...]] = ContextVar("notes", default=())


def note(text: str, category: type[Warning] | None = None) -> None:
    """Record a sentence once, and raise it as a warning if it has a ``category``."""
    for notes, holds in _open.get():
        if text in notes:
            return
        notes[text] = category
        if holds:
            return
    if category is not None:
        warnings.warn(text, category, stacklevel=_level_of_user())


@contextmanager
def collecting(*, hold: bool = False) -> Iterator[Notes]:
    """Gather the notes of a block. With ``hold`` they go no further, unless you `release` them."""
    notes: Notes = {}
    token = _open.set(((notes, hold), *_open.get()))
    try:
        yield notes
    finally:
        _open.reset(token)


def release(notes: Notes) -> None:
    """Say notes that were held."""
    for text, category in notes.items():
        note(text, category)


def _level_of_user() -> int:
    """Return the stack level, as seen from `note`, of the line that called into our packages."""
    frame: FrameType | None = sys._getframe(1)  # noqa: SLF001
    level = outermost = 1
    while frame is not None:
        outermost = level if frame.f_code.co_filename.startswith(_PACKAGES) else outermost
        frame, level = frame.f_back, level + 1
    return outermost + 1
