"""Text that is not what it seems: one label spelled two ways, and amounts."""

import re
import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api import types

from jaxgmm.core import warn
from jaxgmm.frames.data._messages import show

_INVISIBLE = re.compile(r"[\u00ad\u200b-\u200f\u2060\ufeff]")
_CURRENCY = r"([A-Z]{0,2}[$¢-¥₠-₿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|SEK|NOK|DKK|PLN|kr\.?|zł|Rs\.?)"
_SIGNS = rf"([-+−–(\s]|{_CURRENCY})*"
_AMOUNT = re.compile(
    rf"{_SIGNS}[.,]?\d([\d.,'’_]|\s(?=\d{{3}}))*([eE][-+−]?\d+)?\s?([kKmMB]|bn|mn)?([-−)%‰*\s]|{_CURRENCY})*"
)


def holds_labels(column: pd.Series) -> bool:
    """Whether a column that is not numeric is plainly made of labels, rather than of amounts such as (1 250.5)."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if types.infer_dtype(column) != "string":
        return False
    distinct = [label for label in column.dropna().unique() if any(map(str.isalnum, label))]  # not "." or "-"
    return 2 * sum(bool(_AMOUNT.fullmatch(label)) for label in distinct) < max(len(distinct), 1)


def _folded(label: str) -> str:
    if not label.isascii():
        label = _INVISIBLE.sub("", unicodedata.normalize("NFKC", label))
    return " ".join(label.casefold().split())


def warn_of_spellings(labels: pd.Index, kind: str, cells: tuple[Int[np.ndarray, " n"], ...] | None = None) -> None:
    """Warn of distinct labels that differ only in case, spacing or Unicode form.

    `cells` holds each row's label and time. Two labels that are seen at one time are two units.
    """
    if types.infer_dtype(labels) not in ("string", "mixed", "mixed-integer"):
        return
    folded = pd.factorize(np.array([_folded(str(label)) for label in labels.tolist()], object))[0]
    suspect = np.bincount(folded)[folded] > 1
    if cells is not None and suspect.any():
        rows = pd.DataFrame({"label": folded[cells[0]], "time": cells[1]})
        suspect &= ~np.isin(folded, rows.label[rows.duplicated()])
    if suspect.any():
        first, second = labels[folded == folded[suspect.argmax()]][:2]
        look_alike = unicodedata.normalize("NFC", str(first)) == unicodedata.normalize("NFC", str(second))
        spell = ascii if look_alike else show
        warn(
            f"{labels.name!r} has both {spell(first)} and {spell(second)}, which differ only in case, spacing or "
            f"Unicode form, and count as two {kind}. If they are one, spell them alike, as with "
            ".str.normalize('NFKC').str.casefold(); if not, number them."
        )
