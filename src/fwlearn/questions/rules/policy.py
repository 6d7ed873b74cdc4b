"""This holds `Policy`, the rule for whom to treat that `Fit.policy` returns.

A rule is a decision tree, or a ranking that treats the rows whose predicted gain exceeds a
threshold. Each split of a tree is a yes-or-no question about one `by` column.
"""

import os
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.threads import single_threaded
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError, SmallSampleWarning
from fwlearn.inference.estimates import Estimate, Scalar
from fwlearn.questions.curve.points import (
    check_unseen,
    is_in_seen_group,
    read_points,
    read_points_with_unseen,
)
from fwlearn.questions.curve.ranges import check_points
from fwlearn.questions.rules.arguments import UsedRows, used_rows_of
from fwlearn.questions.rules.assignment import assignment_of, predicted_gains
from fwlearn.questions.rules.comparison import ArmFits
from fwlearn.questions.rules.learning import learn_policy
from fwlearn.questions.rules.value import value_of_rule
from fwlearn.questions.tuning import TUNING
from fwlearn.store.atomic import write_files
from fwlearn.store.document import to_json
from fwlearn.store.rules import Decision, Question, RuleObjective, Threshold, questions_in
from fwlearn.tables.axis import Axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A sum of probabilities that is this close below a whole number of rows counts as that number.
COUNT_TOLERANCE = 1e-6


def policy_of(fits: ArmFits, depth: Any, cost: Any, budget: Any, minimize: Any) -> "Policy":
    """Learn a rule that chooses among the arms of these fits. See `Fit.policy`."""
    with single_threaded():
        return Policy(learn_policy(fits, depth, cost, budget, minimize))


def value_of(fits: ArmFits, rule: Any, cost: Any, minimize: bool) -> Scalar:
    """Estimate a treatment rule's mean gain over giving everyone the best single arm.

    rule: an arm's label for each input row, or a `Policy`.
    cost: the cost of treatment, in the outcome's units.
    minimize: whether a lower outcome is better.

    A `Policy` carries its own costs and direction, so with a `Policy`, `cost` must be 0 and
    `minimize` must be False. If the policy has a budget, its gain is over spending that budget at
    random.
    """
    if not isinstance(rule, Policy):
        return value_of_rule(fits, rule, cost, minimize)
    if minimize or not (np.isscalar(cost) and cost == 0):
        # To use other settings, the user must pass the policy's predicted arms as the rule.
        raise DataError(
            "A Policy has its own cost and minimize. For others, pass rule.predict(rows)."
        )
    decision = rule._decision
    objective = decision.objective
    # There is a fit for each treated arm. The policy is applied to the first fit's rows.
    _result, scored = fits[0]
    used = used_rows_of(scored)
    # A policy records the name of each arm's column of costs. An array of costs has no name.
    costs_were_an_array = bool(objective.cost_columns) and not any(objective.cost_columns)
    if costs_were_an_array:
        raise DataError(
            "This rule was learned with a cost for each row, which it did not keep. Pass "
            "rule.predict(rows) as the rule, and these rows' costs as cost=."
        )
    columns = _columns_for_rule(scored, decision)
    arms = np.full(used.input_length, None, object)
    arms[used.input_positions] = rule.predict(columns)
    costs = _costs_by_arm(objective, columns, used)
    cost_of_arm = dict(zip(decision.arms, costs, strict=True))
    return value_of_rule(fits, arms, cost_of_arm, objective.minimize, objective.budget)


def _costs_by_arm(objective: RuleObjective, columns: dict[str, Any], used: UsedRows) -> list[Any]:
    """List each arm's cost under a policy's objective, with the control's first.

    An arm's cost is usually one number. If the arm also has a column of costs, its cost is an array
    with a value for each input row: the fixed cost plus the column. A row that the fit left out
    gets the fixed cost alone.

    columns: the columns of costs, by name, with a value for each row that the fit used.
    used: where those rows are in the input.
    """
    # `objective.costs` has only the treated arms. The control's fixed cost is 0.
    costs: list[Any] = [0.0, *objective.costs]
    # `objective.cost_columns` does include the control. An arm with no column has the name "".
    for arm, name in enumerate(objective.cost_columns):
        if name:
            by_row = np.full(used.input_length, costs[arm])
            by_row[used.input_positions] += columns[name]
            costs[arm] = by_row
    return costs


def _tree_questions(decision: Decision) -> list[Question]:
    """List the yes-or-no questions in a rule's decision tree. A rule with no tree has none."""
    if decision.tree is None:
        return []
    return questions_in(decision.tree)


def _columns_for_rule(scored: Scored, decision: Decision) -> dict[str, Any]:
    """Collect, from the rows that a fit kept, the columns that a treatment rule needs.

    The result maps each name to the column's original values, not its internal codes, so that it
    can be passed to `Policy.predict`. It is an error if the fit did not keep one of the columns.
    """
    names = [axis.name for axis in decision.axes]
    # A ranking needs every `by` column. A tree needs only the columns that it splits on.
    is_ranking = isinstance(decision.rule, Threshold)
    if not is_ranking:
        names = [names[question.column] for question in _tree_questions(decision)]
    names += [name for name in decision.objective.cost_columns if name]
    # This placeholder shows how many rows there are, even if the rule needs no column.
    columns: dict[str, Any] = {"_row": used_rows_of(scored).positions_among_usable}
    for name in dict.fromkeys(names):
        if name not in scored.table.covariates:
            raise DataError(f"The rule reads {name!r}. Refit with that column in describe=.")
        by_piece = scored.pieces.map(lambda piece, name=name: piece.rows.covariate(name)).gather()
        columns[name] = scored.table.covariates[name].display(np.concatenate(by_piece))
    return columns


class Policy:
    """A policy is a treatment rule in the `by` columns, from `Fit.policy`.

    Printing it shows the rule as if-then statements.
    """

    def __init__(self, decision: Decision) -> None:
        self._decision = decision

    def predict(self, rows: Any, random_state: Any = 0, *, unseen: str = "error") -> Array:
        """Return the arm that the rule gives each row of a table, such as "drug" or "placebo".

        Under a budget, the rule may be able to treat only some of a group of equally good rows. It
        then draws them at random from the rows that you pass. So pass all the rows in one call.

        `unseen` says what to do if a row has a level that the rule never saw, or lacks a value that
        the rule needs. "error" raises an error. "nan" leaves that row's arm missing, as None.
        """
        check_unseen(unseen)
        decision = self._decision
        # `is_known` marks the rows that the rule can decide. `x` holds only the marked rows.
        if isinstance(decision.rule, Threshold):
            x, is_known, predicted = self._points_and_gains(rows, unseen)
        else:
            x, is_known = self._points_for_tree(rows, unseen)
            predicted = None
        probabilities = assignment_of(decision.rule, x, predicted, len(decision.arms))
        # Arm 0 is the control. In each row, only one treated arm can have a positive chance.
        treated_chances = probabilities[1:]  # (treated arms, rows)
        treated_arm = treated_chances.argmax(axis=0) + 1
        is_treated = _draw_treated(treated_chances.max(axis=0), random_state)
        # NumPy would turn labels of several types into one type.
        has_mixed_types = len(set(map(type, decision.arms))) > 1
        labels = np.array(decision.arms, object if has_mixed_types else None)
        assigned_labels = labels[np.where(is_treated, treated_arm, 0)]
        if is_known.all():
            return assigned_labels
        arms = np.full(len(is_known), None, object)
        arms[is_known] = assigned_labels
        return arms

    def value(self, level: float = 0.95) -> Estimate:
        """Return the rule's mean gain per row, net of costs, over treating everyone alike.

        The comparison is with giving everyone the single arm that is best on average. With a
        budget, the comparison is with spending that budget at random.

        The gain is estimated on rows that the rule was not learned from.
        """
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
        """Return the text that `save` writes."""
        return to_json(self._decision)

    def _points_and_gains(self, rows: Any, unseen: str) -> tuple[Array, Array, Array]:
        """Read the rows' `by` columns, and predict each treated arm's gain net of its cost.

        Return three arrays: the `by` values of the rows that can be predicted, a mask that marks
        these rows among all the rows, and their gains in the shape (treated arms, marked rows).

        A row cannot be predicted if its level, or combination of levels, is new to the fit. Nor can
        a row with a missing `by` value, unless the fit had such rows too. These rows are left out
        if `unseen` is "nan", and are refused if it is "error".
        """
        decision = self._decision
        result = decision.curves[0]
        # A fit has diagnostics named "missing_by" only if some of its rows lacked a `by` value.
        fit_had_missing = "missing_by" in result.figures
        axes = decision.axes
        if fit_had_missing:
            axes = tuple(replace(axis, allows_missing=True) for axis in axes)
        # This drops or refuses the rows with a new level, or with a missing value that is not
        # allowed. `is_kept` marks the rows that remain in `x`.
        x, is_kept = _read_points(rows, axes, unseen)
        if unseen == "nan":
            # Also drop the new combinations of levels. Any incomplete rows that remain are allowed,
            # and `predicted_gains` will impute their missing values.
            is_incomplete = ~complete_rows(x)
            x, is_kept = _keep_points(x, is_kept, keep=is_in_seen_group(x, result) | is_incomplete)
        if not len(x):
            return x, is_kept, np.empty((len(decision.curves), 0))
        complete_points = x[complete_rows(x)] if fit_had_missing else x
        # Warn of points outside the data's range, and refuse unseen combinations of levels.
        check_points(result, complete_points, (), stacklevel=4)
        gains = predicted_gains(decision.curves, decision.objective, x)
        costs = np.broadcast_to(self._varying_costs(rows), (len(gains), len(is_kept)))
        return x, is_kept, gains - costs[:, is_kept]

    def _varying_costs(self, rows: Any) -> Array | float:
        """Return each treated arm's cost minus the control's cost, from the rows' columns of costs.

        The result has the shape (treated arms, rows). It is 0 if no arm has a column of costs.
        """
        columns = self._decision.objective.cost_columns
        names = list(dict.fromkeys(column for column in columns if column))
        if not names:
            return 0.0
        values = read_points(rows, tuple(Axis(name, "number") for name in names))
        no_cost = 0 * values[:, 0]
        costs = np.array(
            [values[:, names.index(column)] if column else no_cost for column in columns]
        )
        return costs[1:] - costs[0]

    def _points_for_tree(self, rows: Any, unseen: str) -> tuple[Array, Array]:
        """Read the `by` columns that the tree asks about. The others need not be there.

        The tree has no answer for a row with a level that it never saw, or with a missing value in
        a column that never had one. Such a row is left out if `unseen` is "nan", and is refused if
        it is "error".

        Return the `by` values of the rows that have an answer, and a mask that marks these rows.
        The columns that the tree does not ask about are filled with zeros.
        """
        axes = self._decision.axes
        questions = _tree_questions(self._decision)
        columns = sorted({question.column for question in questions})
        # These axes let missing values through, so the loop below checks for them.
        relaxed_axes = tuple(_axis_for_questions(axes[j]) for j in columns)
        # `values` holds only the rows that `is_known` marks.
        values, is_known = _read_points(rows, relaxed_axes, unseen)
        x = np.zeros((len(values), len(axes)))
        x[:, columns] = values
        has_answer = np.ones(len(x), bool)
        for question in questions:
            is_missing = np.isnan(x[:, question.column])
            if question.answer_if_missing is not None or not is_missing.any():
                continue
            if unseen == "error":
                raise DataError(
                    f"{axes[question.column].name!r} is missing in {is_missing.sum():,} of the "
                    "rows. It never was when the rule was learned, so the rule has no answer for "
                    'them. With unseen="nan" (--unseen nan) they get none.'
                )
            has_answer &= ~is_missing
        # Drop the rows of `x` that have no answer, and unmark them in `is_known`.
        return _keep_points(x, is_known, keep=has_answer)


def _read_points(rows: Any, axes: tuple[Axis, ...], unseen: str) -> tuple[Array, Array]:
    """Read the columns that `axes` describes from the user's rows, as a matrix.

    Return the matrix of the usable rows, and a mask that says which rows they are. A row with a
    level that the rule never saw, or a missing value that is not allowed, is left out if `unseen`
    is "nan", and is otherwise an error.
    """
    if unseen == "error":
        x = read_points(rows, axes)
        return x, np.ones(len(x), bool)
    x, is_known = read_points_with_unseen(rows, axes)
    return x[is_known], is_known


def _keep_points(x: Array, is_known: Array, keep: Array) -> tuple[Array, Array]:
    """Drop some rows from a matrix, and return it with an updated mask of the rows that remain.

    x (m, columns): the values of m of the user's n rows.
    is_known (n,): marks the m rows that are in `x`.
    keep (m,): marks the rows of `x` that are to remain.
    """
    input_positions = np.flatnonzero(is_known)
    remains = np.zeros(len(is_known), bool)
    remains[input_positions[keep]] = True
    return x[keep], remains


def _axis_for_questions(axis: Axis) -> Axis:
    """Relax a column's description, so that a tree can read new rows that the fit would refuse.

    Missing values are let through. A numeric column that the fit treated as a few groups becomes
    numeric again, since a split such as "dose at most 10" can be answered for any number.
    """
    if axis.level_values:
        # A number is compared with a threshold, so it may take values that the fit never saw.
        axis = replace(axis, levels=(), level_values=())
    return replace(axis, allows_missing=True)


def _draw_treated(chance: Array, random_state: Any) -> Array:
    """Mark the rows to treat, given each one's `chance` of it.

    Rows with a chance of 1 are always treated. The rows with a chance between 0 and 1 enter a
    lottery, and a rule gives all of them the same chance. The number of winners is the sum of their
    chances, rounded down so that the budget is always kept.
    """
    in_lottery = np.flatnonzero((chance > 0) & (chance < 1))
    expected_winners = chance[in_lottery].sum()
    shuffled = np.random.default_rng(random_state).permutation(in_lottery)
    winners = shuffled[: int(expected_winners + COUNT_TOLERANCE)]
    # Rounding down matters only if few rows were passed, as when the user predicts row by row.
    lost_by_rounding = expected_winners - len(winners)
    if lost_by_rounding > TUNING.warned_lottery_loss * np.sum(chance):
        warnings.warn(
            f"The rule treats a random share of {len(in_lottery):,} of these rows, which comes to "
            f"{expected_winners:.2g}, and was rounded down to keep the budget. "
            "Give all the rows at once.",
            SmallSampleWarning,
            stacklevel=3,
        )
    is_treated = chance == 1
    is_treated[winners] = True
    return is_treated
