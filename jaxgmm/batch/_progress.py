"""The progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

DELAY_SECONDS = 2.0  # a run that ends sooner shows no bar unless one is asked for


@contextmanager
def progress_bar(show: bool | None, done: int, total: int, label: str) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances the bar. By default it appears on long runs that someone is watching."""
    if jax.process_index() > 0 or not (_is_watched() if show is None else show):
        yield lambda _: None
        return
    from tqdm import tqdm

    delay = 0 if show else DELAY_SECONDS
    with tqdm(desc=label, total=total, initial=done, unit="rep", delay=delay, leave=bool(show)) as bar:
        yield bar.update


def _is_watched() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
