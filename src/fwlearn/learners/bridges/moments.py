"""These classes state a conditional moment equation, E[g1 f(V) + g2 | V'] = 0.

g1 and g2 are known for each row. The unknown function f is called a bridge, and V holds its
arguments. V' holds the variables that are conditioned on, which act as instruments. A test function
is any function of V'. If f is right, each test function times the residual g1 f(V) + g2 has a mean
of zero. In the code, a `inputs` holds the rows' values of either V or V'. `adversarial.py` solves
the equation.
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

    Such a function is linear in `linear`, plus any smooth function of `main_inputs` and
    `covariates`.

    linear: the columns of the linear part, which are not penalised unless they are optional.
    main_inputs: the main inputs, which are the treatment, if any, and then the proxies, on unit
        scale.
    covariates: the covariates, on unit scale.
    shrinkage_thresholds: one number for each optional column. These are the last columns of
        `linear`, and their coefficients are shrunk toward zero unless they are clearly needed. The
        number sets how strongly: a column with that F statistic has its coefficient halved.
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
        """Return the arguments of only these rows."""
        return replace(
            self,
            linear=self.linear[rows],
            main_inputs=self.main_inputs[rows],
            covariates=self.covariates[rows],
        )


@dataclass(frozen=True)
class Equation:
    """This holds the data of a conditional moment equation for an unknown function f.

    A test function is any function of the variables that are conditioned on, which act as
    instruments. The function f must make the following zero for every test function k:

        E[k(tests) (g1 f(unknown) + g2)] + the sum of E[c k(side)] over (c, side) in
        `terms_at_other_treatments`

    unknown_inputs: the arguments of f.
    test_inputs: the arguments of the test functions.
    g1 (n,): each row's multiplier of f.
    g2 (n,): each row's added term.
    terms_at_other_treatments: further terms, as pairs (c, side). Here c is each row's multiplier,
        and `inputs` holds the test function's arguments with the treatment set to some other value.
        For example, two pairs with c = 1 and c = -1 add k under control minus k under treatment.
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
                (factor[rows], inputs.take(rows))
                for factor, inputs in self.terms_at_other_treatments
            ],
        )


def moment_terms(
    equation: Equation, fitted: Array, tests: Callable[[BridgeInputs], Array]
) -> Array:
    """Compute each row's contribution to the sample moment of each test function.

    A test function acts as an instrument, and its moment is the mean of its product with the
    residual g1 f + g2. `fitted` has f's value at each row. The result has a column for each test
    function.
    """
    terms = tests(equation.test_inputs) * (equation.g1 * fitted + equation.g2)[:, None]
    # These terms evaluate the test functions at other treatments than the one received.
    for multiplier, other_arguments in equation.terms_at_other_treatments:
        terms += multiplier[:, None] * tests(other_arguments)
    return terms
