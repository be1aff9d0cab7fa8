"""Long work: its progress on standard error once it has lasted a while, and Ctrl-C."""

import logging
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from map_em.parallel import Progress, silent

DELAY = 2.0


@contextmanager
def interruptible() -> Iterator[None]:
    """End in KeyboardInterrupt after Ctrl-C, which Numba and PyMC turn into other errors."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = []

    def handle(number: int, _: Any) -> None:
        pressed.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt from None


@contextmanager
def announcing(doing: str) -> Iterator[None]:
    """Log one sentence if the block lasts. It is for work that the user did not ask for by name."""
    timer = threading.Timer(DELAY, logging.getLogger("pm_bvecm").warning, [doing])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def reporting(enabled: bool, title: str, total: int | None = None) -> Iterator[Progress]:
    """Yield a callback that counts finished units of work, by stage unless there is a ``total``."""
    if not enabled:
        with interruptible():
            yield silent
        return
    counts: Counter[str] = Counter()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    layout = None if total else "{desc} [{elapsed}{postfix}]"
    with (
        interruptible(),
        tqdm(
            desc=title,
            total=total,
            delay=DELAY,
            miniters=1,
            mininterval=0.2 if live else DELAY,
            bar_format=layout,
        ) as bar,
    ):

        def advance(stage: str) -> None:
            counts[stage] += 1
            if total is None:
                bar.set_postfix_str(", ".join(f"{k} {n}" for k, n in counts.items()), refresh=False)
            bar.update()

        yield advance
