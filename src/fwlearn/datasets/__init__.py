"""This package holds the data for the demo and the tutorial."""

from importlib.resources import files

import pandas as pd

__all__ = ["nhefs"]


def nhefs() -> pd.DataFrame:
    """Return 1,629 smokers of the NHANES I Epidemiologic Follow-up Study, seen in 1971 and 1982.

    `qsmk` is 1 for those who quit in between, and `wt82_71` is their weight change in kg (63 are
    missing). Hernán and Robins extracted the data for "Causal Inference: What If". This copy is
    unchanged from causallib 0.10.0, under the CDLA-Permissive-1.0 licence beside it.
    """
    with files(__name__).joinpath("nhefs.csv").open("rb") as file:
        return pd.read_csv(file)
