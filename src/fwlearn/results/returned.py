"""These are the types that `fw.fit` and `fw.load` are declared to return.

The class that comes back depends on things that a type checker cannot see, such as whether
`treated` is a list. If the declared type were the union `Fit | Fits`, every user would need an
`isinstance` check before calling `average()`. So type checkers are shown a class that inherits from
all the possible classes. At run time these names are plain unions.
"""

from typing import TYPE_CHECKING, Any

from fwlearn.inference.estimates import Estimate
from fwlearn.questions.rules.policy import Policy
from fwlearn.results.fit import Fit
from fwlearn.results.fits import Fits

if TYPE_CHECKING:

    class FitOrFits(Fit, Fits):
        """This is a `Fit`, or `Fits` if the estimand lists several arms, quantiles or horizons."""

    class Loaded(FitOrFits, Policy):
        """This is the `Fit`, `Fits` or `Policy` that a file held."""

        def value(self, *arguments: Any, **options: Any) -> Estimate:
            """Return a loaded policy's estimated gain.

            `Fit.value` does not work on a loaded fit, since it needs the rows, which no file holds.
            """

else:
    FitOrFits = Fit | Fits
    Loaded = Fit | Fits | Policy
