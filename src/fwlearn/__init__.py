"""fwlearn does counterfactual regression: it estimates curves of outcomes that are partly unseen.

For example, each person's outcome is seen with a treatment or without it, but never both. This call
estimates how the treatment's effect varies with age:

    fit = fw.fit(data, fw.CATE(outcome="y", treatment="a", covariates=["x1", "x2"]), by="age")
"""

import random
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fwlearn.errors import (
    AssumptionWarning,
    DataError,
    ExtrapolationWarning,
    FitWarning,
    OverlapWarning,
    SmallSampleWarning,
    WeakIdentificationWarning,
)

__version__ = "0.4.0"

# This gives the module of each public name. A name is imported when it is first used, so that the
# command line starts at once.
_MODULE_OF = {
    "fit": "fitting",
    "Fit": "results.fit",
    "Fits": "results.fits",
    "Policy": "questions.rules.policy",
    "TippingPoint": "questions.tipping.answer",
    "Sensitivity": "questions.bounds.sensitivity",
    "Robustness": "questions.bounds.robustness",
    "Subgroups": "questions.subgroups.answer",
    "load": "results.loading",
    "File": "tables.file",
    "FWRegressor": "series.regressor",
    "Mean": "estimands.mean",
    "MissingAtRandom": "estimands.missing_at_random",
    "ShadowVariable": "estimands.shadow_variable",
    "CATE": "estimands.cate",
    "QuantileEffect": "estimands.quantile_effect",
    "SurvivalEffect": "estimands.survival_effect",
    "InstrumentalCATE": "estimands.instrumental_cate",
    "PartialEffect": "estimands.partial_effect",
    "ProximalCATE": "estimands.proximal_cate",
    "DoseResponse": "estimands.dose_response",
    "ProximalDoseResponse": "estimands.proximal_dose_response",
    "MixedBias": "estimands.mixed_bias",
    "KernelBridge": "learners.bridges.solvers",
    "SieveBridge": "learners.bridges.solvers",
    "DifferenceInDifferences": "estimands.difference_in_differences",
    "LongitudinalEffect": "estimands.longitudinal_effect",
    "Visit": "estimands.visits",
    "Estimand": "estimands.base",
    "Role": "core.rows",
    "Rows": "core.rows",
    "Regression": "nuisances.means",
    "Probability": "nuisances.probabilities",
}

if TYPE_CHECKING:
    from fwlearn import bases, datasets
    from fwlearn.core.rows import Role, Rows
    from fwlearn.estimands.base import Estimand
    from fwlearn.estimands.cate import CATE
    from fwlearn.estimands.difference_in_differences import DifferenceInDifferences
    from fwlearn.estimands.dose_response import DoseResponse
    from fwlearn.estimands.instrumental_cate import InstrumentalCATE
    from fwlearn.estimands.longitudinal_effect import LongitudinalEffect
    from fwlearn.estimands.mean import Mean
    from fwlearn.estimands.missing_at_random import MissingAtRandom
    from fwlearn.estimands.mixed_bias import MixedBias
    from fwlearn.estimands.partial_effect import PartialEffect
    from fwlearn.estimands.proximal_cate import ProximalCATE
    from fwlearn.estimands.proximal_dose_response import ProximalDoseResponse
    from fwlearn.estimands.quantile_effect import QuantileEffect
    from fwlearn.estimands.shadow_variable import ShadowVariable
    from fwlearn.estimands.survival_effect import SurvivalEffect
    from fwlearn.estimands.visits import Visit
    from fwlearn.fitting import fit
    from fwlearn.learners.bridges.solvers import KernelBridge, SieveBridge
    from fwlearn.nuisances.means import Regression
    from fwlearn.nuisances.probabilities import Probability
    from fwlearn.questions.bounds.robustness import Robustness
    from fwlearn.questions.bounds.sensitivity import Sensitivity
    from fwlearn.questions.rules.policy import Policy
    from fwlearn.questions.subgroups.answer import Subgroups
    from fwlearn.questions.tipping.answer import TippingPoint
    from fwlearn.results.fit import Fit
    from fwlearn.results.fits import Fits
    from fwlearn.results.loading import load
    from fwlearn.series.regressor import FWRegressor
    from fwlearn.tables.file import File

__all__ = [
    "CATE", "AssumptionWarning", "DataError", "DifferenceInDifferences", "DoseResponse", "Estimand",
    "ExtrapolationWarning", "FWRegressor", "File", "Fit", "FitWarning", "Fits", "InstrumentalCATE",
    "KernelBridge", "LongitudinalEffect", "Mean", "MissingAtRandom", "MixedBias", "OverlapWarning",
    "PartialEffect", "Policy", "Probability", "ProximalCATE", "ProximalDoseResponse",
    "QuantileEffect", "Regression", "Robustness", "Role", "Rows", "Sensitivity", "ShadowVariable",
    "SieveBridge", "SmallSampleWarning", "Subgroups", "SurvivalEffect", "TippingPoint", "Visit",
    "WeakIdentificationWarning",
    "bases", "datasets", "fit", "load",
]  # fmt: skip


def _import_rich() -> None:
    """Import the package rich without disturbing the global random state.

    It draws from that state when it is first imported, whether here or by scikit-learn.
    """
    if "rich.style" not in sys.modules:
        state = random.getstate()
        import_module("rich.style")
        random.setstate(state)


def _public(name: str) -> Any:
    """Import a public name when it is first used."""
    _import_rich()
    if name in ("bases", "datasets"):
        return import_module(f"fwlearn.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fwlearn' has no attribute {name!r}")
    module = import_module(f"fwlearn.{_MODULE_OF[name]}")
    return getattr(module, name)


if not TYPE_CHECKING:  # A type checker should still catch a misspelt name.
    __getattr__ = _public


def __dir__() -> list[str]:
    """List the public names, including those that have not been imported yet."""
    return [*__all__, "__version__"]
