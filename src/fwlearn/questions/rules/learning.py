"""Learn a treatment rule, and judge it on rows that it was not learned from.

Each fold of the rows is judged by the rule learned from the other folds. So the estimated gain
describes the learning procedure, and not one particular rule. The rule that is returned is then
learned from all the rows.

There are three kinds of rule. A decision tree picks each row's arm. A lottery treats a random share
of the rows that a tree picks. A ranking treats the rows whose predicted gain exceeds a threshold.

A net gain is an arm's benefit over the control, less its cost. The simple rule gives the best
single arm to everyone or, under a budget, to a random share. A rule's value is its mean gain over
the simple rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.columns import Columns
from fwlearn.core.safeguards import Adjustment, Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.core.training import Training
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.spread import learned_rule_factor
from fwlearn.learners.default.model import fit_default
from fwlearn.questions.curve.points import with_numbers_restored
from fwlearn.questions.rules.assignment import (
    BUDGET_TOLERANCE,
    assignment_of,
    is_tied,
    predicted_gains,
    with_offset_for_missing,
)
from fwlearn.questions.rules.comparison import ArmComparison, ArmFits, arm_labels, comparisons_of
from fwlearn.questions.rules.costs import Costs
from fwlearn.questions.rules.pruning import Pruner, without_needless_questions
from fwlearn.questions.rules.questions import Binned
from fwlearn.questions.rules.tree_search import best_trees, is_searchable
from fwlearn.questions.rules.value import Gains, no_gain, warn_if_maximising_harm
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Result
from fwlearn.store.rules import Branch, Decision, Lottery, Threshold, Tree, leaves_of, tree_arms

SMOOTHED_SEARCH = (
    "The tree was found on the mean of each row's score and its predicted gain, and splits that "
    "chance could explain were pruned."
)
REWEIGHTING = "For the gain, each arm's weights were made to average 1 among like rows."
LEARNED_RULE = (
    "The gain's standard error was multiplied by {:.2f}, because each fold also shapes the others' "
    "rules."
)


def learn_policy(fits: ArmFits, depth: Any, cost: Any, budget: Any, minimize: Any) -> Decision:
    """Learn a tree of this depth, or a ranking if `depth` is None, and estimate its gain.

    The other arguments are the user's, as in `Fit.policy`. The gain is measured over the simple
    rule, which gives the best single arm to everyone or, under a budget, to a random share. If the
    gain is not significantly above zero, the simple rule is returned.
    """
    comparisons = comparisons_of(fits)
    # A missing `by` value is filled in with a median. Record in each arm's result the offset that
    # makes the incomplete rows' mean prediction equal their estimated mean effect.
    results = tuple(
        with_offset_for_missing(result, comparison.sample)
        for (result, _scored), comparison in zip(fits, comparisons, strict=True)
    )
    costs = Costs.of(arm_labels(comparisons), cost, minimize, budget)
    # An arm's varying cost is a column's name, an array with a cost for each row, or None. An array
    # says nothing of new rows, so a ranking needs `cost` to name a column.
    has_array_of_costs = any(np.ndim(arm_cost) > 0 for arm_cost in costs.varying)
    if depth is None and has_array_of_costs:
        raise DataError(
            "A ranking needs the cost of each new row, so it takes a column's name. Add that "
            "column to the covariates or to `by`."
        )
    by_columns = results[0].axes
    if not by_columns:
        raise DataError(
            "A rule is made of the `by` columns, and this fit has none. Refit with by=."
        )
    # All the comparisons have the same rows, so the first can say which rows they are.
    varying_costs = costs.varying_at(comparisons[0].scored, comparisons[0].positions)
    samples = [comparison.sample for comparison in comparisons]
    gains = Gains.of(fits, samples, costs.objective, varying_costs)
    learner = RuleLearner(results=results, comparisons=comparisons, gains=gains, depth=depth)
    learner.check_depth()

    warning_texts = warn_if_maximising_harm(fits, costs.objective)
    warning_texts += [notice.text for result in results for notice in result.notices]
    return _decide(learner, warning_texts)


def _decide(learner: "RuleLearner", warning_texts: Sequence[str]) -> Decision:
    """Keep the learned rule if it clearly beats the simple rule, and otherwise use the simple one.

    The simple rule gives the best single arm to everyone or, under a budget, to a random share.

    Return the chosen rule, with its estimated gain and the figures that its summary and plot show.
    """
    value, adjustments = learner.cross_validated_value()
    rule: Tree | Threshold | Lottery | None = None
    # The rule is kept only if the lower confidence limit of its gain is above zero.
    distance_to_lower_limit = value.margin(TUNING.rule_level, side=-1)
    if value.estimate > distance_to_lower_limit:
        rule = learner.rule_from_all_rows()
    learned_rule_gain = None  # This is reported only if the learned rule is rejected.
    if rule is None:
        learned_rule_gain = value
        value = no_gain()
        rule = learner.simple_rule()

    # Gather the figures that describe the chosen rule.
    x = learner.training_rows.x
    weight = learner.sample.weight
    weight_share = weight / weight.sum()
    predicted = None
    curves: tuple[Result, ...] = ()
    gain_profile = np.empty(0)
    if isinstance(rule, Threshold):  # The rule is a ranking by predicted gain.
        predicted = learner.curve_gains
        curves = learner.results
        gain_profile = _gain_profile(predicted, weight)
    # A lottery draws among the rows that a tree picks. A `Branch` is a tree with a split.
    tree = rule.among if isinstance(rule, Lottery) else rule
    leaves = leaves_of(tree, x) if isinstance(tree, Branch) else []
    arms = arm_labels(learner.comparisons)
    arm_shares = assignment_of(rule, x, predicted, len(arms)) @ weight_share
    first_result = learner.results[0]
    return Decision(
        rule=rule,
        objective=learner.gains.objective,
        arms=arms,
        treatment=learner.comparisons[0].treatment,
        outcome=learner.comparisons[0].outcome,
        axes=first_result.axes,
        titles=first_result.titles,
        curves=curves,
        value=value,
        learned_rule_gain=learned_rule_gain,
        best=learner.gains.best_arm(),
        shares=tuple(arm_shares.tolist()),
        leaves=tuple(float(weight_share @ rows) for _, rows in leaves),
        effects=tuple(learner.leaf_effect(arm, rows) for arm, rows in leaves),
        profile=gain_profile,
        rows=len(x),
        weighted=first_result.study.weighted,
        warnings=tuple(dict.fromkeys(warning_texts)),
        adjustments=tuple(adjustments),
    )


def _gain_profile(predicted: Array, weight: Array) -> Array:
    """Compute 100 quantiles of the rows' predicted gains, highest first, for plotting a ranking.

    A row's gain is that of its best treated arm. The quantiles are at 99.5%, 98.5% and so on, down
    to 0.5%.
    """
    middles = np.linspace(0.995, 0.005, 100)
    return np.quantile(predicted.max(axis=0), middles, weights=weight, method="inverted_cdf")


class _SearchedTree(NamedTuple):
    """This holds the best decision tree from one search, with its gain and its share treated.

    tree: the tree itself.
    gain: its mean gain over all the rows that were searched.
    treated_share: the share of those rows that it treats.
    """

    tree: Tree
    gain: float
    treated_share: float


@dataclass(frozen=True)
class RuleLearner:
    """A rule learner fits a decision tree, or a ranking, to any subset of n sampled rows.

    In its methods, `rows` is a mask of the rows to learn from. `predicted` (treated arms, n) holds
    the net gains of all n rows, as predicted by effect models, which are regressions of the scores
    on the `by` columns.

    Arm 0 is the control, and the treated arms are numbered from 1.

    results: each treated arm's fit.
    comparisons: for each treated arm, the n rows' `by` values and their scores for that arm's
        effect over the control.
    gains: the n rows' held-out scores, net of costs.
    depth: a tree's greatest depth, or None for a ranking.
    """

    results: tuple[Result, ...]
    comparisons: Sequence[ArmComparison]
    gains: Gains
    depth: Any

    @property
    def sample(self) -> ScoredChunk:
        """Return the n rows that rules are learned from, with their scores and `by` columns."""
        return self.comparisons[0].sample

    @property
    def budget(self) -> float | None:
        """Give the largest share of the rows that may be treated, if there is one."""
        return self.gains.objective.budget

    @property
    def safeguarded(self) -> bool:
        """Say whether the fit used safeguards. If so, the rule is learned with safeguards too."""
        return self.results[0].study.safeguards

    @property
    def treated_arm_scores(self) -> Array:
        """Return each row's score for each treated arm, net of all costs, as (treated arms, n)."""
        return self.gains.net_gains[1:]  # Entry 0 is the control's.

    @cached_property
    def training_rows(self) -> Training:
        """Return the sampled rows' `by` columns, weights and clusters, for learning a rule.

        The fit may have coded a numeric column with few values, such as 0, 10 and 50, as levels.
        Here that column is numeric again, so that a tree can compare it with a threshold.
        """
        sample = self.sample
        result = self.results[0]
        # An axis with `level_values` is really numeric, so it is given no levels here.
        levels_by_column = tuple(() if axis.level_values else axis.levels for axis in result.axes)
        return Training(
            x=with_numbers_restored(sample.x, result.axes),
            columns=Columns(levels_by_column),
            weight=sample.weight,
            cluster=sample.unit.astype(np.int64) if sample.clustered else None,
            seed=result.study.seed,
        )

    @cached_property
    def binned(self) -> Binned:
        """Cut the `by` columns into bins, whose edges are the thresholds that a tree may use.

        Each column gets extra cuts in its tails, so that a tree can single out a few extreme rows.
        More cuts make the search for a tree slower. So the tails are cut as finely as a fixed limit
        on the search's running time allows.
        """
        train = self.training_rows
        budgeted = self.budget is not None
        # Try the finest cuts first. If no choice is quick enough, the coarsest is used.
        # With a `tail_step` of 3, say, each cut has a third as many rows beyond it as the last.
        # `work_share` is the fraction of the time limit that these cuts may use. The finest cuts
        # have a small share, so they are chosen only if the search is cheap.
        for tail_step, work_share in TUNING.tail_steps:
            binned = Binned.of(train.x, train.weight, train.columns.levels, tail_step)
            if is_searchable(binned, len(self.results), int(self.depth), budgeted, work_share):
                break
        return binned

    @cached_property
    def curve_gains(self) -> Array:
        """Predict every row's net gains from the fitted curves, which have seen all the rows."""
        before_varying_costs = predicted_gains(self.results, self.gains.objective, self.sample.x)
        return before_varying_costs - self.gains.varying_costs

    def check_depth(self) -> None:
        """Refuse a depth that is no whole number, or that is too great to search exactly."""
        depth = self.depth
        if depth is None:
            return
        if isinstance(depth, bool) or not isinstance(depth, Integral) or int(depth) < 1:
            raise DataError(
                f"depth must be a whole number from 1, or None for a ranking: {depth!r}."
            )
        budgeted = self.budget is not None
        searchable_depths = [
            trial_depth
            for trial_depth in range(1, TUNING.deepest_tree + 1)
            if is_searchable(self.binned, len(self.results), trial_depth, budgeted)
        ]
        if int(depth) not in searchable_depths:
            under_budget = " under a budget" if budgeted else ""
            raise DataError(
                f"A tree of depth {depth} cannot be searched exactly on {len(self.sample):,} rows "
                f"of {self.sample.x.shape[1]:,} column(s){under_budget}. The most "
                f"here is {max(searchable_depths)}; depth=None ranks the rows instead."
            )

    def cross_validated_value(self) -> tuple[Scalar, list[Adjustment]]:
        """Cross-validate the learned rule's gain, and list the safeguards that acted."""
        # `assignment` (arms, n) holds each row's probability of each arm, under the rule that was
        # learned without the row's fold. `assignments_by_fold` (folds, arms, subsampled rows) holds
        # those probabilities under every fold's rule.
        assignment, assignments_by_fold = self._held_out_assignment()
        if not self.safeguarded:
            return self.gains.value(assignment), []
        # Normalise the inverse-probability weights among the rows that are assigned each arm.
        likeliest_arm = assignment.argmax(axis=0)
        value = self.gains.balanced(likeliest_arm).value(assignment)
        # Each fold helps to train the other folds' rules, so the standard error must be widened.
        difference_from_simple_rule = self.gains.change(assignment)
        widening = learned_rule_factor(assignments_by_fold, difference_from_simple_rule)

        descriptions = {"reweighting": REWEIGHTING}
        if self.depth is not None:
            # Each fold's tree was fitted to a blend of scores and predictions, and then pruned.
            descriptions["smoothed search"] = SMOOTHED_SEARCH
        if widening > CORE_TUNING.noticeable_factor:
            descriptions[Safeguard.LEARNED_MODELS] = LEARNED_RULE.format(widening)
        row_count = len(self.sample)
        adjustments = [
            Adjustment(str(name), row_count, text) for name, text in descriptions.items()
        ]
        return value.widened(widening), adjustments

    def _held_out_assignment(self) -> tuple[Array, Array]:
        """Learn a rule without each fold, and return each row's probability of each arm.

        A probability is 0 or 1 unless the rule treats some rows at random, to meet a budget. Two
        arrays are returned:

        - (arms, n): for each row, from the rule that was learned without the row's fold.
        - (folds, arms, subsampled rows): from every fold's rule, for one evenly spaced subsample of
          the rows. The caller uses this array to measure how far the rules disagree.
        """
        x = self.training_rows.x
        # If the fit kept effect models for each fold, reuse them and their folds.
        has_fold_models = bool(self.comparisons[0].scored.fold_models)
        fold = self.sample.fold if has_fold_models else self.training_rows.folds(TUNING.rule_folds)
        subsample_stride = len(x) // TUNING.rule_comparison_rows + 1
        arm_count = len(self.gains.net_gains)  # This includes the control.
        assignment = np.zeros(self.gains.net_gains.shape)
        by_fold = []
        for k in np.unique(fold):
            held_out = fold == k
            if has_fold_models:
                predicted = self._gains_from_fold_models(k, ~held_out)
            else:
                predicted = self._gains_from_new_models(~held_out)
            rule: Tree | Threshold | Lottery
            if self.depth is None:
                rule = self._threshold(predicted[:, ~held_out], self.sample.weight[~held_out])
            else:
                rule = self._tree(predicted, ~held_out)
            probabilities = assignment_of(rule, x, predicted, arm_count)
            assignment[:, held_out] = probabilities[:, held_out]
            by_fold.append(probabilities[:, ::subsample_stride])
        return assignment, np.array(by_fold)

    def rule_from_all_rows(self) -> Branch | Threshold | Lottery | None:
        """Learn the final rule from all the rows, or return None if it would treat them all alike.

        With no `depth`, the rule is a threshold on the predicted gain. Otherwise it is a tree or,
        under a budget, perhaps a lottery among the rows that a tree picks.
        """
        # `curve_gains` holds every row's net gains, as the fitted curves predict them.
        if self.depth is None:
            return self._threshold(self.curve_gains, self.sample.weight)
        all_rows = np.ones(len(self.sample), bool)
        has_learned_basis = bool(self.results[0].learned_basis)
        has_missing_values = np.isnan(self.training_rows.x).any()
        if has_missing_values and not has_learned_basis:
            # Without a learned basis, the curve says nothing of a row that lacks a `by` value.
            predicted = self._gains_from_new_models(all_rows)
        else:
            predicted = self.curve_gains
        rule = self._tree(predicted, all_rows)
        # A `Branch` is a tree with a split. A tree with no split treats all rows alike, and so does
        # a lottery among such a tree's rows.
        if isinstance(rule, Lottery):
            return rule if isinstance(rule.among, Branch) else None
        return rule if isinstance(rule, Branch) else None

    def simple_rule(self) -> int | Lottery:
        """Return the rule that ignores the `by` columns, and gives everyone the best single arm.

        Under a budget it is a lottery, which treats as many rows as the budget allows, at random.
        """
        best_arm = self.gains.best_arm()
        is_control = best_arm == 0
        if self.budget and not is_control:
            # Every row is eligible for `best_arm`, and the budget is the share that gets it.
            return Lottery(among=best_arm, share=self.budget)
        return best_arm

    def leaf_effect(self, arm: int, rows: Array) -> tuple[int, Scalar]:
        """Estimate the effect of a leaf's arm among the leaf's rows, and return the arm and effect.

        Effects are measured against the control, and costs are not subtracted. For a leaf that
        assigns the control (arm 0), the treated arm with the highest net gain there is reported.

        If the leaf has no control rows, or no rows of the reported arm, the effect gets an infinite
        standard error.
        """
        if arm == 0:
            total_gains = self.treated_arm_scores @ (rows * self.sample.weight)
            arm = 1 + int(np.argmax(total_gains))
        effect = self.gains.effect(arm, rows)
        has_both_arms = all(np.any(self.gains.arms[k].indicator[rows]) for k in (0, arm))
        return arm, effect if has_both_arms else effect.unbounded()

    def _gains_from_fold_models(self, fold: int, rows: Array) -> Array:
        """Predict every row's net gains, with effect models that were trained without this fold.

        The models were saved during each treated arm's cross-fitting. `rows` marks the rows of the
        other folds.

        A constant is added to each arm's predictions. It makes the mean prediction in `rows` equal
        the mean score in `rows`, both net of costs.
        """
        # A fold has several models, with a column of predictions for each, and they are averaged.
        effects = [
            comparison.scored.fold_models[fold](self.sample.x).mean(axis=1)
            for comparison in self.comparisons
        ]
        # A cost has a fixed part, which the objective subtracts, and a part that varies by row.
        after_fixed_costs = self.gains.objective.net_of_costs(np.array(effects))
        predicted = after_fixed_costs - self.gains.varying_costs
        errors = (self.treated_arm_scores - predicted)[:, rows]
        mean_errors = np.average(errors, axis=1, weights=self.sample.weight[rows])
        return predicted + mean_errors[:, None]

    def _gains_from_new_models(self, rows: Array) -> Array:
        """Predict every row's net gains with effect models that are fitted to `rows` alone."""
        # To limit the cost, the models of a large table are fitted to a random share of it.
        affordable_share = TUNING.most_effect_model_entries / self.training_rows.x[rows].size
        uniform_draws = uniform_hash(np.arange(len(rows)), seed=1)
        used = rows & (uniform_draws < affordable_share)
        train = self.training_rows.take(used)
        # The costs that vary by row are known, so the models need not learn them. They are added
        # back to the treated arms' net scores, and then subtracted from the predictions.
        costs = self.gains.varying_costs
        targets_by_arm = self.treated_arm_scores + costs
        models = [fit_default(train, targets[used]) for targets in targets_by_arm]
        return np.array([model(self.training_rows.x) for model in models]) - costs

    def _tree(self, predicted: Array, rows: Array) -> Tree | Lottery:
        """Learn a tree from the marked `rows`.

        `predicted` (treated arms, n) holds every row's net gains, as effect models predict them.

        With the safeguards off, a row's gain is measured by its score. With them on, it is measured
        by (score + prediction) / 2, and the tree that gains most is then pruned.
        """
        scores = self.treated_arm_scores[:, rows]
        if not self.safeguarded:
            rule, _ = self._unpruned_tree(scores, rows)
            return rule
        # Scores alone are noisy, and predictions alone miss whatever the model missed.
        blended_gains = (scores + predicted[:, rows]) / 2
        # The search also gives the best trees of each smaller depth, which the pruner may prefer.
        rule, shallower_trees = self._unpruned_tree(blended_gains, rows)
        train = self.training_rows.take(rows)
        pruner = Pruner(
            rows=train,
            # The pruner's two arrays start with a row for the control, whose gains are zero.
            scores=self.gains.net_gains[:, rows],
            predicted=np.vstack([np.zeros(len(train)), predicted[:, rows]]),
            budget=self.budget,
        )
        return pruner(rule, shallower_trees)

    def _unpruned_tree(self, gains: Array, rows: Array) -> tuple[Tree | Lottery, list[Tree]]:
        """Find the rule that gains most in the marked `rows`, while keeping to the budget.

        `gains` (treated arms, marked rows) holds what each of those rows gains from each treated
        arm.

        Return the rule, which is a tree or a lottery among the rows that a tree picks.

        Also return the best trees of each smaller depth, as candidates for pruning. Under a budget
        there may be several of each depth, and some may exceed the budget.
        """
        x = self.training_rows.x[rows]
        weight = self.sample.weight[rows]
        share = weight / weight.sum()
        binned = self.binned.take(rows)
        shallower: list[Tree] = []

        def search(price: float, max_treated_share: float | None) -> _SearchedTree:
            """Find the best tree if each treatment cost a further `price`."""
            trees = best_trees(binned, gains - price, share, int(self.depth), max_treated_share)
            shallower.extend(trees[:-1])
            arm = tree_arms(trees[-1], x)
            # `gains` has no row for the control, arm 0, whose gain is zero.
            row_gains = gains[arm - 1, np.arange(len(x))] * (arm > 0)
            tree = without_needless_questions(trees[-1], x)
            return _SearchedTree(tree=tree, gain=share @ row_gains, treated_share=share @ (arm > 0))

        budget = self.budget
        if budget is None:
            return search(price=0.0, max_treated_share=None).tree, shallower
        within_budget = search(price=0.0, max_treated_share=budget * (1 + BUDGET_TOLERANCE))
        if within_budget.treated_share > TUNING.underspent_share * budget:
            return within_budget.tree, shallower

        # Much of the budget is unspent, perhaps because the best leaves are too large to treat in
        # full. So try treating a random share of a larger tree's rows. The best such tree has the
        # highest gain per row treated. Dinkelbach's method finds it: charge each treatment the
        # current gain per row treated, search again, and repeat.
        rule: Tree | Lottery = within_budget.tree
        best_gain = within_budget.gain
        price = 0.0
        for _ in range(TUNING.lottery_searches):
            tree, gain, treated_share = search(price, max_treated_share=None)
            if treated_share <= budget or gain / treated_share <= price:
                break
            price = gain / treated_share
            lottery_gain = price * budget
            if lottery_gain > best_gain:
                rule = Lottery(among=tree, share=float(budget / treated_share))
                best_gain = lottery_gain
        return rule, shallower

    def _threshold(self, predicted: Array, weight: Array) -> Threshold:
        """Find the predicted gain above which to treat, among rows with these gains and weights.

        The threshold is zero if the budget covers every row with a positive gain. Otherwise it is
        raised until the budget is met. Rows exactly at the threshold are treated at random, with
        the probability that uses up the budget.
        """
        gain = predicted.max(axis=0)
        budget = self.budget or 1.0
        share = weight / weight.sum()
        if share @ (gain > 0) <= budget * (1 + BUDGET_TOLERANCE):
            return Threshold(gain=0.0, tied=0.0)
        cut = float(np.quantile(gain, 1 - budget, weights=weight, method="inverted_cdf"))
        tied = is_tied(gain, cut)
        unspent = budget - share @ (~tied & (gain > cut))
        chance_if_tied = float(np.clip(unspent / (share @ tied), 0, 1))
        return Threshold(gain=cut, tied=chance_if_tied)
