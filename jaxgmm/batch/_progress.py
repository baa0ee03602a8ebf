"""The progress bar."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

DELAY_SECONDS = 2.0  # a run that ends sooner shows no bar unless one is asked for


class Bar:
    """Wraps tqdm's bar, or with None shows nothing."""

    def __init__(self, shown: Any = None) -> None:
        self._shown = shown

    def compiling(self) -> None:
        if self._shown is not None:
            self._shown.set_postfix_str("compiling", refresh=False)
            self._shown.update(0)

    def start(self, done: int, label: str) -> None:
        """Count from here, so that neither compiling nor a checkpoint's replications enter the rate."""
        if self._shown is not None:
            self._shown.set_postfix_str("", refresh=False)
            self._shown.set_description_str(label, refresh=False)
            self._shown.n = self._shown.last_print_n = self._shown.initial = done
            self._shown.last_print_t = time.time()

    def advance(self, count: int) -> None:
        if self._shown is not None:
            self._shown.update(count)


@contextmanager
def progress_bar(
    show: bool | None, total: int, label: str, unit: str = "rep", delay: float | None = None
) -> Iterator[Bar]:
    """By default it appears on long runs that someone is watching."""
    if jax.process_index() > 0 or not (_is_watched() if show is None else show):
        yield Bar()
        return
    from tqdm import tqdm

    delay = 0 if show else delay or DELAY_SECONDS
    with tqdm(desc=label, total=total, unit=unit, delay=delay, leave=bool(show), miniters=0) as bar:
        yield Bar(bar)


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
