"""Choose the additive model's initial terms, and the terms from which interactions are formed.

A term is a product of factors, and a factor is a function of one column. A line is the standardised
column, and waves are a cosine basis for a smooth curve in it. A parent is a term with one design
column, which a new factor may multiply to make an interaction.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.learners.default.catalogue import Catalogue
from fwlearn.learners.default.ridge import UNPENALISED
from fwlearn.learners.default.terms import Factor, Levels, Line, Shape, Term, Waves, term_key
from fwlearn.learners.tuning import TUNING

# A term is UNPENALISED, or has one of these kinds of penalty.
SHARED_MAIN_PENALTY = 1  # the covariates' main effects share one penalty
SHARED_INTERACTION_PENALTY = 2  # their products with the treatment share another
SEPARATE_PENALTY = 3  # the term's penalty is shared with no other term

TREATMENT_COLUMN = 0  # if there is a treatment, this column of x holds it


@dataclass(eq=False)
class ModelTerm:
    """This holds one term of the additive model, with its present fit.

    term: the functions of single columns, called factors, whose product it is.
    penalty_kind: which penalty it gets. That is none (UNPENALISED), the one that the covariates'
        main effects share (SHARED_MAIN_PENALTY), the one that their products with the treatment
        share (SHARED_INTERACTION_PENALTY), or one of its own (SEPARATE_PENALTY).
    values (n, k): its design columns.
    penalty: its ridge penalty.
    coef (k,): its coefficients.
    strength: its squared t-ratio, roughly.
    """

    term: Term
    penalty_kind: int
    values: Array
    penalty: float
    coef: Array
    strength: float = 0.0


@dataclass(frozen=True)
class TreatmentLines:
    """This holds an additive model's linear terms in the treatment, whose columns come first in x.

    A linear factor, or line, is a function that standardises one column.

    line: the linear factor of column 0, which holds the dose or marks the rows of any treated arm.
        It is None if there is no treatment or it is constant.
    arms: the linear factor of each treated arm's dummy. It is empty unless there are several
        treated arms.
    """

    line: Line | None
    arms: list[Line]

    @classmethod
    def of(cls, catalogue: Catalogue, treatment_columns: int) -> Self:
        """Pick out the linear factors of the first `treatment_columns` columns."""
        line = catalogue.lines.get(TREATMENT_COLUMN) if treatment_columns else None
        arms = [catalogue.lines[j] for j in range(1, treatment_columns) if j in catalogue.lines]
        return cls(line, arms)


def first_terms(
    catalogue: Catalogue, treatment: TreatmentLines, y: Array, weight: Array
) -> Iterator[tuple[Term, int]]:
    """Yield the terms that the additive model starts with, each with its kind of penalty.

    They are the constant, the covariates' main effects, the treatment, and its products with the
    covariates. The kind says which ridge penalty a term gets: none, one that the main effects
    share, one that the products share, or a separate one of its own.

    If there are very many covariates, only those that covary most with `y` are used. `weight` holds
    the rows' weights for that covariance.
    """
    # A term is a tuple of the factors that it multiplies, so the empty tuple is the constant.
    yield (), UNPENALISED
    # If there are too many factors to use them all, the strongest come first.
    factors = _covariate_factors(catalogue, treatment, y, weight)
    for factor in factors[: TUNING.most_first_lines]:
        yield (factor,), SHARED_MAIN_PENALTY
    for levels in catalogue.levels.values():
        yield (levels,), SEPARATE_PENALTY
    # `_treatment_terms` limits the number of products itself, so it is given all the factors.
    yield from _treatment_terms(catalogue, treatment, factors)


def _treatment_terms(
    catalogue: Catalogue, treatment: TreatmentLines, covariate_factors: list[Factor]
) -> Iterator[tuple[Term, int]]:
    """Yield the treatment's starting terms, each with its kind of ridge penalty.

    - The treatment's linear terms are UNPENALISED.
    - A dose also gets a smooth curve, with a SEPARATE_PENALTY.
    - The treatment's products with the first few `covariate_factors` get the
      SHARED_INTERACTION_PENALTY.

    `treatment.line` is the standardised dose, or the standardised indicator of any treated arm. If
    there are several treated arms, `treatment.arms` also has a standardised dummy for each.
    """
    if treatment.line is not None:
        yield (treatment.line,), UNPENALISED
        if TREATMENT_COLUMN in catalogue.waves:  # a dose also gets a smooth curve
            yield (catalogue.waves[TREATMENT_COLUMN],), SEPARATE_PENALTY
        # In interactions, a skewed dose is replaced by the normal quantile of its rank. The raw
        # dose's long tail could turn a small coefficient into huge predictions.
        treatment_factor = catalogue.normal_scores.get(TREATMENT_COLUMN, treatment.line)
        for factor in covariate_factors[: TUNING.most_first_products]:
            yield (treatment_factor, factor), SHARED_INTERACTION_PENALTY
    # The arms' dummies add up to the indicator of any treated arm, so the first dummy is redundant.
    for arm in treatment.arms[1:]:
        yield (arm,), UNPENALISED
        for factor in covariate_factors[: TUNING.most_first_products // len(treatment.arms)]:
            yield (arm, factor), SHARED_INTERACTION_PENALTY


def _covariate_factors(
    catalogue: Catalogue, treatment: TreatmentLines, y: Array, weight: Array
) -> list[Factor]:
    """List the functions of the covariates with which the additive model may start.

    There are three kinds: a standardised column, an indicator of a column's missing values, and the
    normal quantile of the rank in a skewed column (`normal_scores`).

    The functions of the `treatment` are left out. The caller takes only the first few of a long
    list, so a long list is sorted by decreasing absolute covariance with y.
    """
    factors: list[Factor] = [
        *catalogue.lines.values(),
        *catalogue.missing.values(),
        *catalogue.normal_scores.values(),
    ]
    # Leave out the factors of the treatment, and of the treated arms' dummies.
    if treatment.line is not None:
        factors = [factor for factor in factors if factor.column != TREATMENT_COLUMN]
    factors = [factor for factor in factors if factor not in treatment.arms]
    if len(factors) > TUNING.most_first_lines:
        centered = weight * (y - y.mean())
        factors.sort(key=lambda factor: -abs(centered @ catalogue.evaluate.factor(factor)[:, 0]))
    return factors


def choose_parents(
    catalogue: Catalogue, treatment: TreatmentLines, model_terms: list[ModelTerm]
) -> tuple[list[Term], Array]:
    """Choose the parents: the existing terms with which new interactions may be formed.

    There are three kinds of parent, listed in this order: the constant, the treatment's terms, and
    the model's strongest terms.

    The second result gives, for each parent, the number of parents of its own kind. It is used to
    allow for multiple testing. With the constant, two treatment terms and three strong terms, it is
    [1, 2, 2, 3, 3, 3].
    """
    constant: Term = ()
    treatments = _treatment_parents(catalogue, treatment)
    strong = _strong_parents(catalogue, treatment, model_terms)
    rivals = [1] + [len(treatments)] * len(treatments) + [len(strong)] * len(strong)
    return [constant, *treatments, *strong], np.array(rivals, float)


def _treatment_parents(catalogue: Catalogue, treatment: TreatmentLines) -> list[Term]:
    """List the treatment's terms that a new factor may multiply, to make an interaction.

    - With no treatment, the list is empty.
    - For a dose with more than two values, it holds the standardised dose.
    - For a binary treatment, it holds the standardised treatment and an indicator of each value. An
      indicator lets a new factor act in one arm alone.
    - With several treated arms, "any treated arm" is handled as a binary treatment. The list also
      holds an indicator of each treated arm.
    """
    parents: list[Term] = []
    if treatment.line is not None:
        parents.append((treatment.line,))
        indicators = catalogue.two_value_indicators.get(TREATMENT_COLUMN, ())
        parents += [(indicator,) for indicator in indicators]
    for arm in treatment.arms:
        in_arm, _not_in_arm = catalogue.two_value_indicators[arm.column]
        parents.append((in_arm,))
    return parents


def _strong_parents(
    catalogue: Catalogue, treatment: TreatmentLines, model_terms: list[ModelTerm]
) -> list[Term]:
    """Turn the model's strongest terms into parents, with which new interactions may be formed.

    A term's strength is roughly its squared t-ratio. A parent must have one design column, so a
    cosine basis in age, for example, becomes the fitted curve in age. Products of too many
    covariates are skipped.
    """
    has_treatment = treatment.line is not None
    # The columns of x are the treatment, then any dummies of the arms, and then the covariates.
    first_covariate_column = 1 + len(treatment.arms) if has_treatment else 0
    parents_by_key: dict[frozenset, Term] = {}  # the keys weed out duplicates
    for fitted in sorted(model_terms, key=lambda fitted: -fitted.strength):
        if len(parents_by_key) >= TUNING.most_parents:
            break
        # Terms that still share a ridge penalty can be skipped. Any clearly strong term has already
        # been given a separate penalty.
        if fitted.penalty_kind != SEPARATE_PENALTY or fitted.strength < TUNING.parent_strength:
            continue
        # Reduce the term to one design column. For example, a cosine basis becomes its fitted
        # curve.
        for parent in _as_parents(fitted, catalogue, model_terms):
            covariate_count = sum(factor.column >= first_covariate_column for factor in parent)
            if covariate_count <= TUNING.most_parent_covariates:
                parents_by_key.setdefault(term_key(parent), parent)
    return list(parents_by_key.values())


def _as_parents(
    fitted: ModelTerm, catalogue: Catalogue, model_terms: list[ModelTerm]
) -> list[Term]:
    """Convert a fitted term into parents, which are terms with just one design column each.

    Most terms are parents as they stand. There are three exceptions:

    - A cosine basis is replaced by its fitted curve.
    - A term with indicators of several levels gives no parent.
    - The main effect of a two-valued covariate gives two parents, one indicator for each value.

    catalogue: supplies each column's linear factor and indicators.
    model_terms: all the model's terms. A fitted curve includes its column's linear term from these.
    """
    # A factor with several design columns is always the last in its term.
    *other_factors, last_factor = fitted.term
    if isinstance(last_factor, Waves):
        curve_at_knots = last_factor(last_factor.knots) @ fitted.coef
        line = catalogue.lines[last_factor.column]
        for sibling in model_terms:
            # The column's linear term is part of the same curve.
            if sibling.term == (*other_factors, line):
                curve_at_knots = curve_at_knots + line(last_factor.knots) @ sibling.coef
        curve_at_knots = (curve_at_knots - curve_at_knots.mean()) / (curve_at_knots.std() + 1e-300)
        curve = Shape(column=last_factor.column, knots=last_factor.knots, heights=curve_at_knots)
        return [(*other_factors, curve)]
    if isinstance(last_factor, Levels) and len(last_factor.codes) > 1:
        return []
    is_main_effect = not other_factors
    if is_main_effect and last_factor.column in catalogue.two_value_indicators:
        return [(indicator,) for indicator in catalogue.two_value_indicators[last_factor.column]]
    return [fitted.term]
