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
MAIN = 1  # the covariates' main effects share one penalty
MODIFYING = 2  # their products with the treatment share another
SEPARATE = 3  # the term has a penalty to itself


@dataclass(eq=False)
class ModelTerm:
    """This holds one term of the additive model, with its present fit.

    term: the functions of single columns, called factors, whose product it is.
    penalty_kind: which penalty it gets. That is none (UNPENALISED), the one that the covariates'
        main effects share (MAIN), the one that their products with the treatment share (MODIFYING),
        or one of its own (SEPARATE).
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

    line: the linear factor of column 0, which holds the dose or marks the treated rows. It is None
        if there is no treatment or it is constant.
    arms: the linear factor of each treated arm's dummy. It is empty unless there are several
        treated arms.
    """

    line: Line | None
    arms: list[Line]

    @classmethod
    def of(cls, catalogue: Catalogue, treatment_columns: int) -> Self:
        """Pick out the linear factors of the first `treatment_columns` columns."""
        line = catalogue.lines.get(0) if treatment_columns else None
        arms = [catalogue.lines[j] for j in range(1, treatment_columns) if j in catalogue.lines]
        return cls(line, arms)


def first_terms(
    catalogue: Catalogue, treatment: TreatmentLines, y: Array, weight: Array
) -> Iterator[tuple[Term, int]]:
    """Yield the terms that the additive model starts with, each with its kind of penalty.

    They are the constant, the covariates' main effects, the treatment, and its products with the
    covariates.
    """
    # A term is a tuple of the factors that it multiplies, so the empty tuple is the constant.
    yield (), UNPENALISED
    factors = _covariate_factors(catalogue, treatment, y, weight)
    for factor in factors[: TUNING.most_first_lines]:
        yield (factor,), MAIN
    for levels in catalogue.levels.values():
        yield (levels,), SEPARATE
    if treatment.line is not None:
        yield (treatment.line,), UNPENALISED
        # Column 0 is the treatment. If it is a dose, it also gets a smooth curve.
        if 0 in catalogue.waves:
            yield (catalogue.waves[0],), SEPARATE
        # Interactions use a skewed dose's normal scores. With the raw dose, a small coefficient
        # could give huge predictions at extreme doses, for covariate values never seen with them.
        dose = catalogue.normal_scores.get(0, treatment.line)
        for factor in factors[: TUNING.most_first_products]:
            yield (dose, factor), MODIFYING
    for arm in treatment.arms[1:]:  # column 0 stands for the first treated arm
        yield (arm,), UNPENALISED
        for factor in factors[: TUNING.most_first_products // len(treatment.arms)]:
            yield (arm, factor), MODIFYING


def _covariate_factors(
    catalogue: Catalogue, treatment: TreatmentLines, y: Array, weight: Array
) -> list[Factor]:
    """List the covariates' linear factors, indicators of missing values and normal scores.

    The model starts with only a limited number of these. If there are more, they are sorted so that
    those with the largest absolute covariance with y come first.
    """
    factors: list[Factor] = [
        *catalogue.lines.values(),
        *catalogue.missing.values(),
        *catalogue.normal_scores.values(),
    ]
    if treatment.line is not None:
        factors = [factor for factor in factors if factor.column != 0]
    factors = [factor for factor in factors if factor not in treatment.arms]
    if len(factors) > TUNING.most_first_lines:
        centered = weight * (y - y.mean())
        factors.sort(key=lambda factor: -abs(centered @ catalogue.evaluate.factor(factor)[:, 0]))
    return factors


def choose_parents(
    catalogue: Catalogue, treatment: TreatmentLines, model_terms: list[ModelTerm]
) -> tuple[list[Term], Array]:
    """Choose the parents: the existing terms with which new interactions may be formed.

    They are the constant, the treatment, and then the strongest terms of the model, each with one
    design column. The second result is used to allow for multiple testing. For each parent, it
    counts the parents of the same one of those three kinds. With the constant, two treatment terms
    and three strong terms, it is [1, 2, 2, 3, 3, 3].
    """
    treatments: list[Term] = []
    if treatment.line is not None:
        treatments.append((treatment.line,))
        # A treatment with two values also gives the indicator of each, for effects within one arm.
        treatments += [(half,) for half in catalogue.two_value_indicators.get(0, ())]
    for arm in treatment.arms:
        in_arm, _ = catalogue.two_value_indicators[arm.column]
        treatments.append((in_arm,))

    first_covariate = 0 if treatment.line is None else len(treatment.arms) + 1
    strong: dict[frozenset, Term] = {}
    for fitted in sorted(model_terms, key=lambda fitted: -fitted.strength):
        if len(strong) >= TUNING.most_parents:
            break
        # Only a term that has earned a penalty of its own can be a parent.
        if fitted.penalty_kind != SEPARATE or fitted.strength < TUNING.parent_strength:
            continue
        for parent in _as_parents(fitted, catalogue, model_terms):
            covariate_count = sum(factor.column >= first_covariate for factor in parent)
            if covariate_count <= TUNING.most_parent_covariates:
                strong.setdefault(term_key(parent), parent)
    rivals = [1] + [len(treatments)] * len(treatments) + [len(strong)] * len(strong)
    return [(), *treatments, *strong.values()], np.array(rivals, float)


def _as_parents(
    fitted: ModelTerm, catalogue: Catalogue, model_terms: list[ModelTerm]
) -> list[Term]:
    """Convert a fitted term into single-column terms with which interactions can be formed.

    A cosine basis becomes its fitted curve, and a column with two values becomes its two
    indicators. A term with several levels of a category gives none.
    """
    *other_factors, last_factor = fitted.term
    if isinstance(last_factor, Waves):
        curve_at_knots = last_factor(last_factor.knots) @ fitted.coef
        line = catalogue.lines[last_factor.column]
        for sibling in model_terms:
            if sibling.term == (
                *other_factors,
                line,
            ):  # the column's line is part of the same curve
                curve_at_knots = curve_at_knots + line(last_factor.knots) @ sibling.coef
        curve_at_knots = (curve_at_knots - curve_at_knots.mean()) / (curve_at_knots.std() + 1e-300)
        return [
            (
                *other_factors,
                Shape(column=last_factor.column, knots=last_factor.knots, heights=curve_at_knots),
            )
        ]
    if isinstance(last_factor, Levels) and len(last_factor.codes) > 1:
        return []
    if not other_factors and last_factor.column in catalogue.two_value_indicators:
        return [(half,) for half in catalogue.two_value_indicators[last_factor.column]]
    return [fitted.term]
