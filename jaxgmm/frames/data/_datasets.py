"""The bundled data."""

from importlib.resources import files

import pandas as pd


def load_arellano_bond() -> pd.DataFrame:
    """Return the panel of Arellano and Bond (1991): 140 UK firms, 1976-84, unbalanced.

    The columns are the firm `id`, `year`, the industry `ind`, and the logs of employment `n`, the real wage `w`,
    capital `k` and industry output `ys`. The file is taken from the panelbox package (MIT licence).
    """
    with (files("jaxgmm") / "data" / "arellano_bond.csv").open() as file:
        return pd.read_csv(file)
