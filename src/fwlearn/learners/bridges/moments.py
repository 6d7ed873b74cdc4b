"""These classes state a conditional moment equation, E[g1 f(V) + g2 | V'] = 0.

g1 and g2 are known for each row. The unknown function f is called a bridge, and V holds its
arguments. V' holds the variables that are conditioned on, which act as instruments. A test function
is any function of V'. If f is right, each test function times the residual g1 f(V) + g2 has a mean
of zero. `adversarial.py` solves the equation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from fwlearn.core.arrays import Array
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class BridgeInputs:
    """This holds each row's values of V, or of V', in the equation E[g1 f(V) + g2 | V'] = 0.

    V is the input of the unknown function f. V' is the input of the test functions, which act as
    instruments.

    Each of these functions is a sum of two parts. One part is linear in the columns of `linear`.
    The other is a smooth function of `main_inputs` and `covariates`.

    linear: the columns of the linear part. The last len(shrinkage_thresholds) columns are called
        optional. Their coefficients are shrunk toward zero unless they are clearly needed.
    main_inputs: the treatment, if any, and then the proxies, all standardised.
    covariates: the standardised covariates.
    shrinkage_thresholds: for each optional column, the first-stage F statistic at which its
        coefficient is halved. A column that the instruments predict better is shrunk less.
    treatment: "arm" or "dose", to say what the first column of `main_inputs` holds. It is None if
        `main_inputs` holds only proxies.
    """

    linear: Array
    main_inputs: Array
    covariates: Array
    shrinkage_thresholds: tuple[float, ...] = ()
    treatment: Literal["arm", "dose"] | None = None

    @property
    def proxies(self) -> Array:
        """Return the proxies, which are the columns of `main_inputs` other than any treatment."""
        return self.main_inputs if self.treatment is None else self.main_inputs[:, 1:]

    @property
    def required_size(self) -> int:
        """Count the linear columns that are always fitted without a penalty."""
        return self.linear.shape[1] - len(self.shrinkage_thresholds)

    def without_optional(self) -> Self:
        """Drop the optional linear columns, which are those that are shrunk unless needed."""
        return replace(self, linear=self.linear[:, : self.required_size], shrinkage_thresholds=())

    def take(self, rows: Array | slice) -> Self:
        """Return the inputs of only these rows."""
        return replace(
            self,
            linear=self.linear[rows],
            main_inputs=self.main_inputs[rows],
            covariates=self.covariates[rows],
        )


@dataclass(frozen=True)
class Equation:
    """This holds the data of a conditional moment equation for an unknown function f.

    A test function k is any function of V', the variables that act as instruments. For every k, the
    function f must satisfy

        E[k(V') (g1 f(V) + g2)] + (any extra terms) = 0.

    Instrumental variable regression is an example. There g1 = -1, g2 is the outcome, and there are
    no extra terms.

    An extra term is E[c k(V'')], where c is a known multiplier, and V'' is V' with the treatment
    set to a chosen value. For example, let A be a 0/1 treatment, and let V' = (A, X). The equation

        E[k(A, X) (2A - 1) f] + E[k(0, X)] - E[k(1, X)] = 0

    is solved by the inverse-probability weight f = 1 / P(A | X). This equation has g1 = 2A - 1 and
    g2 = 0. Its two extra terms have c = 1 and c = -1.

    unknown_inputs: each row's V, the input of the unknown function f.
    test_inputs: each row's V', the input of the test functions.
    g1 (n,): each row's multiplier of f.
    g2 (n,): each row's added term.
    terms_at_other_treatments: the extra terms, each as a pair of the rows' c and the rows' V''.
    linear_emphasis: the extra weight on the moments of the linear test functions, so that the
        solution meets those almost exactly. With 0 they get no extra weight.
    """

    unknown_inputs: BridgeInputs
    test_inputs: BridgeInputs
    g1: Array
    g2: Array
    terms_at_other_treatments: Sequence[tuple[Array, BridgeInputs]] = ()
    linear_emphasis: float = field(default_factory=lambda: TUNING.linear_emphasis)

    def take(self, rows: Array) -> Self:
        """Return the equation's data for only these rows."""
        return replace(
            self,
            unknown_inputs=self.unknown_inputs.take(rows),
            test_inputs=self.test_inputs.take(rows),
            g1=self.g1[rows],
            g2=self.g2[rows],
            terms_at_other_treatments=[
                (multiplier[rows], inputs.take(rows))
                for multiplier, inputs in self.terms_at_other_treatments
            ],
        )


def moment_terms(
    equation: Equation, fitted: Array, tests: Callable[[BridgeInputs], Array]
) -> Array:
    """Compute each row's contribution to the sample moment of each test function.

    The result has the shape (rows, test functions). A row's contribution is usually
    test(V') * (g1 f + g2).

    Some equations add extra terms, which `equation.terms_at_other_treatments` lists. For example,
    the equation for inverse-probability weights adds test(V' under control) - test(V' under
    treatment). Each extra term is given as a pair: a multiplier, here 1 or -1, and V' with the
    treatment set to a chosen value.

    fitted (rows,): the value of f at each row.
    tests: evaluates the test functions, with a column for each.
    """
    residual = equation.g1 * fitted + equation.g2
    terms = tests(equation.test_inputs) * residual[:, None]
    for multiplier, other_inputs in equation.terms_at_other_treatments:
        terms += multiplier[:, None] * tests(other_inputs)
    return terms
