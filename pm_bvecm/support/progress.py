"""Progress on standard error, shown only once work has lasted a while."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from map_em.parallel import Progress, silent

DELAY = 2.0


@contextmanager
def reporting(enabled: bool, title: str, total: int | None = None) -> Iterator[Progress]:
    """Yield a callback that counts finished units of work, by stage unless there is a ``total``."""
    if not enabled:
        yield silent
        return
    counts: Counter[str] = Counter()
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    layout = None if total else "{desc} [{elapsed}{postfix}]"
    with tqdm(
        desc=title,
        total=total,
        delay=DELAY,
        miniters=1,
        mininterval=0.2 if live else DELAY,
        bar_format=layout,
    ) as bar:

        def advance(stage: str) -> None:
            counts[stage] += 1
            if total is None:
                bar.set_postfix_str(", ".join(f"{k} {n}" for k, n in counts.items()), refresh=False)
            bar.update()

        yield advance
