"""These are the sentences and phrases that several estimands use to describe themselves.

In an assumption, a role's key in braces, such as {a} or {y}, stands for its column's *title*. That
is the label that the user gave the column, or else its name.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.rows import Rows, observed
from fwlearn.core.text import listed
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge

NO_HIDDEN_CONFOUNDING = (
    "No hidden confounding: the covariates include every common cause of {a} and {y}."
)
OVERLAP = "Overlap: every kind of row could have had each treatment that is compared."
NO_INTERFERENCE = "One row's treatment does not change another row's outcome."
UNCONFOUNDED = (NO_HIDDEN_CONFOUNDING, "No covariate is affected by {a}.", OVERLAP, NO_INTERFERENCE)
RANDOMISED = "{a} was assigned at random, with the stated chances."


def worded(assumptions: Sequence[str], rows: Rows) -> tuple[str, ...]:
    """Return the assumptions with the titles of the columns filled in.

    A known propensity means that the treatment was randomised. A sentence that says so then
    replaces the assumptions of no hidden confounding and of overlap.
    """
    titles = {
        key: ", ".join(map(rows.title, about.names)) for key, about in rows.role_labels.items()
    }
    # The propensity's nuisance records True here if its values are known, and not fitted.
    is_randomised = rows.fixed_choices.get("propensity") is True
    if is_randomised and NO_HIDDEN_CONFOUNDING in assumptions:
        ensured = (NO_HIDDEN_CONFOUNDING, OVERLAP)
        remaining = [sentence for sentence in assumptions if sentence not in ensured]
        assumptions = [RANDOMISED, *remaining]
    return tuple(sentence.format(**titles) for sentence in assumptions)


def is_risk(rows: Rows) -> bool:
    """Return whether every observed outcome is 0 or 1, so that its mean is called a risk."""
    outcomes = rows["y"][observed(rows)]
    return bool(np.isin(outcomes, (0, 1)).all())


def fitted_by(bridge: Bridge) -> str:
    """Write a clause for the methods text that says how the bridge functions were fitted."""
    if isinstance(bridge, KernelBridge):
        return ", fitted by minimax kernel learning (Ghassami and colleagues 2022)"
    return ", fitted by two-stage least squares on a sieve"


def fitted_on_proxies(bridge: Bridge) -> str:
    """Write a clause for a proximal fit's methods text, on how its bridge functions were fitted.

    If the proxies were transformed before the fit, the clause says so too.
    """
    if bridge._is_linear:
        return fitted_by(bridge)
    return (
        f"{fitted_by(bridge)}, with each proxy on a scale estimated from its ranks (after Box and "
        "Cox 1964)"
    )


def proxy_sentence(
    rows: Rows, treatment_proxies: Sequence[str], outcome_proxies: Sequence[str]
) -> str:
    """Write a sentence for the methods paragraph that names both kinds of proxy."""
    of_treatment = listed([rows.title(name) for name in treatment_proxies])
    of_outcome = listed([rows.title(name) for name in outcome_proxies])
    return (
        f"As proxies of the hidden confounder we used {of_treatment}, assumed not to affect the "
        f"outcome (negative control exposures), and {of_outcome}, assumed not to be affected by "
        "the treatment (negative control outcomes)."
    )
