"""Open a saved fit."""

from typing import cast

from fwlearn.questions.rules.policy import Policy
from fwlearn.results.fit import Fit, Path
from fwlearn.results.fits import Fits
from fwlearn.results.returned import Loaded
from fwlearn.store.document import from_file
from fwlearn.store.rules import Decision


def load(path: Path) -> Loaded:
    """Read the `Fit`, `Fits` or `Policy` that `save` or the command line's `--out` wrote."""
    saved = from_file(path)
    if isinstance(saved, Decision):
        return cast(Loaded, Policy(saved))
    fits = {
        key: Fit(result, rows=None, follow_ups=follow_ups)
        for key, (result, follow_ups) in saved.fits.items()
    }
    # `varied` names what differs among several fits, such as "arm". A single fit has no such name,
    # and is stored under the key None.
    if saved.varied is None:
        return cast(Loaded, fits[None])
    return cast(Loaded, Fits(saved.varied, fits, saved.dependence))
