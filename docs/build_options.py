"""Write options.md from the package's table: python docs/build_options.py"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from jaxgmm.frames.fitting import front_ends

PAGE = Path(__file__).with_name("options.md")
INTRODUCTION = """# What each call takes

A tick marks what a call takes. Anything else is refused, with the reason. [Estimation](estimation.md#options) explains
the options. Some exclude each other, as empirical likelihood does HAC, and the call then says so. A model's own
arguments and methods are in [the reference](reference.md). `python docs/build_options.py` writes this page."""


def spelled(feature: str) -> str:
    return f"`{front_ends.SPELLINGS.get(feature, feature)}`"


def matrix(title: str, features: Iterable[str]) -> Iterator[str]:
    calls = [front_end for front_end in front_ends.FRONT_ENDS if front_end.name.isidentifier()]
    yield f"\n## {title}\n"
    yield f"| | {' | '.join(f'`{call.name}`' for call in calls)} |"
    yield "|---|" + ":-:|" * len(calls)
    for feature in features:
        yield f"| {spelled(feature)} | {' | '.join('✓' if feature in call.takes else '' for call in calls)} |"


def variants() -> Iterator[str]:
    """Each follows its call in the table, and takes less."""
    yield "\n## Variants that take less\n\n| Call | Variant | Lacks |\n|---|---|---|"
    call = front_ends.FRONT_ENDS[0]
    for front_end in front_ends.FRONT_ENDS:
        if front_end.name.isidentifier():
            call = front_end
        else:
            lacks = (feature for feature in front_ends.FEATURES if feature in call.takes - front_end.takes)
            yield f"| `{call.name}` | {front_end.name} | {', '.join(map(spelled, lacks))} |"


def in_chunks() -> Iterator[str]:
    calls = ", ".join(f"`{name}`" for name in front_ends.IN_CHUNKS)
    yield f"\n## In chunks\n\nThese calls can [work in chunks](size.md): {calls}. From files they refuse:\n"
    yield "| Option or method | Because |\n|---|---|"
    for why, alike in groupby((front_ends.OPTIONS_ON_ROWS | front_ends.METHODS_ON_ROWS).items(), itemgetter(1)):
        yield f"| {', '.join(spelled(feature) for feature, _ in alike)} | {why} |"


def page() -> str:
    parts = {"Options": front_ends.OPTIONS, "Methods": front_ends.METHODS, "Changes in a refit": front_ends.REFITS}
    lines = [INTRODUCTION, *(line for part in parts.items() for line in matrix(*part)), *variants(), *in_chunks()]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
