"""Whom to treat."""

import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.threads import single_threaded
from fwlearn.errors import DataError, SmallSampleWarning
from fwlearn.inference.estimates import Estimate
from fwlearn.questions.curve.points import read_points
from fwlearn.questions.curve.ranges import check_points
from fwlearn.questions.rules.comparison import Compared
from fwlearn.questions.rules.learning import assignment_of, learn_policy, predicted_gains
from fwlearn.store.atomic import write_files
from fwlearn.store.document import to_json
from fwlearn.store.rules import Decision, Threshold, questions_in
from fwlearn.tables.axis import Axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def policy_of(fits: Compared, depth: Any, cost: Any, budget: Any, minimize: Any) -> "Policy":
    with single_threaded():
        return Policy(learn_policy(fits, depth, cost, budget, minimize))


class Policy:
    """A treatment rule in the `by` columns, from `Fit.policy`. `print` it for if-then lines."""

    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    def predict(self, rows: Any, random_state: Any = 0) -> Array:
        """The arm for each row of a table, as the data's own labels.

        Where a budget ends among tied rows, a lottery among those given picks the share, so
        give them all at once.
        """
        decision, rule, predicted = self._decision, self._decision.rule, None
        if isinstance(rule, Threshold):
            gaps = "missing_by" in decision.curves[0].figures
            x = read_points(rows, tuple(replace(a, gaps=a.gaps or gaps) for a in decision.axes))
            check_points(decision.curves[0], x[complete_rows(x) | (not gaps)], (), stacklevel=3)
            predicted = predicted_gains(decision.curves, decision.terms, x) - self._costs(rows)
        else:
            x = self._asked(rows)
        probabilities = assignment_of(rule, x, predicted, len(decision.arms))
        arm, probability = probabilities[1:].argmax(axis=0) + 1, probabilities[1:].max(axis=0)
        tied = np.flatnonzero((probability > 0) & (probability < 1))
        due = probability[tied].sum()
        winners = np.random.default_rng(random_state).permutation(tied)[: int(due + 1e-6)]
        if due - len(winners) > 0.1 * np.sum(probability):
            warnings.warn(
                f"The rule treats a random share of {len(tied):,} of these rows, which comes to "
                f"{due:.2g}, and was rounded down to keep the budget. Give all the rows at once.",
                SmallSampleWarning,
                stacklevel=2,
            )
        probability[winners] = 1
        mixed = len(set(map(type, decision.arms))) > 1
        return np.array(decision.arms, object if mixed else None)[arm * (probability == 1)]

    def value(self, level: float = 0.95) -> Estimate:
        """Its gain for each row over the best single arm, or with a budget over spending that at
        random, net of costs. It is judged on rows that the rule was not learned from."""
        return self._decision.value.at(level)

    def plot(self, ax: "Axes | str | os.PathLike[str] | None" = None) -> "Axes":
        """Draw the tree or the ranking. Given a file's name, it saves the picture there."""
        from fwlearn.present.policy_plot import plot_policy

        return plot_policy(self._decision, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rule as JSON that holds no code and no input rows. `fw.load` reads it."""
        write_files({path: self._as_json()})

    def __str__(self) -> str:
        from fwlearn.present.policy_text import policy_text

        return policy_text(self._decision)

    __repr__ = __str__

    def _as_json(self) -> str:
        return to_json(self._decision)

    def _costs(self, rows: Any) -> Array | float:
        """(treated arms, n): the part that each row has of its own."""
        columns = self._decision.terms.cost_columns
        if not (names := list(dict.fromkeys(filter(None, columns)))):
            return 0.0
        values = read_points(rows, tuple(Axis(name, "number") for name in names))
        costs = np.array([values[:, names.index(c)] if c else 0 * values[:, 0] for c in columns])
        return costs[1:] - costs[0]

    def _asked(self, rows: Any) -> Array:
        """Only the columns that a tree asks about need be there."""
        axes, questions = self._decision.axes, questions_in(self._decision.tree or 0)
        columns = sorted({question.column for question in questions})
        # A number is compared with a threshold, so it may take values that the fit never saw.
        plain = [replace(a, levels=(), numbers=()) if a.numbers else a for a in axes]
        given = read_points(rows, tuple(replace(plain[j], gaps=True) for j in columns))
        x = np.zeros((len(given), len(axes)))
        x[:, columns] = given
        for question in questions:
            if question.gaps is None and (gaps := np.isnan(x[:, question.column]).sum()):
                raise DataError(
                    f"{axes[question.column].name!r} has {gaps:,} gaps. It had none when the rule "
                    "was learned, so the rule does not say what to do with them."
                )
        return x
