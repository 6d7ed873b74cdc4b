"""Learn a treatment rule, and judge it on rows that it was not learned from.

Each fold of the rows is judged by the rule learned from the rest, so the value is that of the way
of learning. The rule that is returned is then learned from all of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, complete_rows, uniform_hash
from fwlearn.core.columns import Columns
from fwlearn.core.findings import NOTICEABLE
from fwlearn.core.safeguards import Adjustment, Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.spread import learned_rule_factor
from fwlearn.learners.default.model import fit_default
from fwlearn.questions.curve.projection import as_given
from fwlearn.questions.curve.tables import values_at
from fwlearn.questions.rules.comparison import Choice, Compared, choices_of
from fwlearn.questions.rules.costs import Costs
from fwlearn.questions.rules.pruning import Pruner, reached
from fwlearn.questions.rules.questions import Binned
from fwlearn.questions.rules.tree_search import DEEPEST, MOST_WORK, best_trees, is_searchable
from fwlearn.questions.rules.value import (
    Gains,
    arm_labels,
    doubt_direction,
)
from fwlearn.store.records import Result
from fwlearn.store.rules import (
    Branch,
    Decision,
    Lottery,
    Terms,
    Threshold,
    Tree,
    leaves_of,
    tree_arms,
)

JUDGED_FOLDS = 5
EFFECT_CELLS = 500_000  # rows times columns, for a fold's own effect model; a bound on cost
COMPARED_ROWS = 10_000  # on which the folds' rules are compared; likewise
UNDERSPENT, RATIONING_STEPS = 0.9, 4  # of a budget, below which a lottery is tried; bounds on cost
TAIL_STEPS = {1.25: MOST_WORK / 10, 3.0: MOST_WORK, np.inf: MOST_WORK}  # and the work each may take
LEVEL = 0.95  # the interval that must lie above zero for a rule to be kept
SMOOTHED_SEARCH = (
    "The tree was found on the mean of each row's score and its predicted gain, and splits that "
    "chance could explain were pruned."
)
REWEIGHTING = "For the gain, each arm's weights were made to average 1 among like rows."
LEARNED_RULE = (
    "The gain's standard error was multiplied by {:.2f}, because each fold also shapes the others' "
    "rules."
)


def learn_policy(fits: Compared, depth: Any, cost: Any, budget: Any, minimize: Any) -> Decision:
    choices = choices_of(fits)
    results = tuple(
        _with_offset(fit[0], own.sample) for fit, own in zip(fits, choices, strict=True)
    )
    arms, axes = arm_labels(choices), results[0].axes
    costs = Costs.of(arms, cost, minimize, budget)
    terms = costs.terms
    if depth is None and any(np.ndim(own) for own in costs.varying):
        raise DataError(
            "A ranking needs the cost of each new row, so it takes a column's name. Add that "
            "column to the covariates or to `by`."
        )
    if not axes:
        raise DataError(
            "A rule is made of the `by` columns, and this fit has none. Refit with by=."
        )
    own_costs = costs.at(fits[0][1], choices[0].positions)
    gains = Gains.of(fits, [choice.sample for choice in choices], terms, own_costs)
    learner = RuleLearner(results, choices, gains, depth)
    learner.check_depth()
    doubts = doubt_direction(fits, terms) + [
        notice.text for result in results for notice in result.warnings
    ]
    x, weight = learner.train.x, learner.sample.weight
    value, adjustments = learner.judged()
    tried, best = None, gains.best_arm()
    simple: Tree | Lottery = Lottery(best, terms.budget) if best and terms.budget else best
    rule: Tree | Threshold | Lottery = simple
    predicted = None
    if not value.estimate > value.margin(LEVEL, -1):
        value, tried = Scalar(0.0, 0.0, np.inf), value
    elif depth is None:
        predicted = predicted_gains(results, terms, learner.sample.x) - own_costs
        rule = learner.threshold(predicted, weight)
    else:
        everyone = np.ones(len(x), bool)
        if not results[0].learned and np.isnan(x).any():  # the curve does not reach those rows
            own = learner.refitted(everyone)
        else:
            own = predicted_gains(results, terms, learner.sample.x) - own_costs
        rule = learner.tree(own, everyone)
    tree = rule.among if isinstance(rule, Lottery) else rule
    if isinstance(tree, int) and tried is None:
        rule = simple
        value, tried = Scalar(0.0, 0.0, np.inf), value
    share, profile = weight / weight.sum(), np.empty(0)
    leaves = leaves_of(tree, x) if isinstance(tree, Branch) else []
    if predicted is not None:
        profile = np.quantile(
            predicted.max(axis=0),
            np.linspace(0.995, 0.005, 100),
            weights=weight,
            method="inverted_cdf",
        )
    return Decision(
        rule,
        terms,
        arms,
        choices[0].treatment,
        choices[0].outcome,
        axes,
        results[0].titles,
        () if predicted is None else results,
        value,
        tried,
        best,
        tuple((assignment_of(rule, x, predicted, len(arms)) @ share).tolist()),
        tuple(float(share @ rows) for _, rows in leaves),
        tuple(learner.leaf_effect(*leaf) for leaf in leaves),
        profile,
        len(x),
        results[0].study.weighted,
        tuple(dict.fromkeys(doubts)),
        tuple(adjustments),
    )


def predicted_gains(results: Sequence[Result], terms: Terms, x: Array) -> Array:
    """Before any cost that varies. A row that lacks a value of `by` is put in the middle of that
    column, and such rows are then moved together to their own mean effect."""
    known, effects = complete_rows(x) | bool(results[0].learned), []
    for result in results:
        figures = result.figures.get("missing_by", {})
        effects.append(values_at(result, _filled(result, x)) + ~known * figures.get("offset", 0))
    return terms.net(np.array(effects))


def _filled(result: Result, x: Array) -> Array:
    if result.learned:
        return x
    return np.where(np.isnan(x), np.quantile(result.support.grid, 0.5, axis=0, method="lower"), x)


def _with_offset(result: Result, sample: ScoredChunk) -> Result:
    rest = sample.take(~complete_rows(sample.x))
    if not (figures := result.figures.get("missing_by")) or not len(rest):
        return result
    filled = np.average(values_at(result, _filled(result, rest.x)), weights=rest.weight)
    figures = figures | {"offset": float(figures["average"] - filled)}
    return replace(result, figures=result.figures | {"missing_by": figures})


def assignment_of(
    rule: Tree | Threshold | Lottery, x: Array, predicted: Array | None, arms: int
) -> Array:
    """(arms, n): each row's probability of each arm. A `Threshold` needs the `predicted` net
    gains."""
    if isinstance(rule, Lottery):
        arm, probability = tree_arms(rule.among, x), np.full(len(x), rule.share)
    elif isinstance(rule, Threshold):
        assert predicted is not None
        arm, gain = predicted.argmax(axis=0) + 1, predicted.max(axis=0)
        probability = np.where(_ties(gain, rule.gain), rule.tied, gain > rule.gain)
    else:
        arm, probability = tree_arms(rule, x), np.ones(len(x))
    return np.eye(arms)[:, arm] * probability + np.eye(arms)[:, :1] * (1 - probability)


def _ties(gain: Array, threshold: float) -> Array:
    """Equal rows can differ by rounding from one batch to the next."""
    return np.abs(gain - threshold) <= 1e-11 * abs(threshold)


@dataclass(frozen=True)
class RuleLearner:
    results: Sequence[Result]
    choices: Sequence[Choice]
    gains: Gains
    depth: Any

    @property
    def sample(self) -> ScoredChunk:
        return self.choices[0].sample

    @cached_property
    def binned(self) -> Binned:
        """With tails as finely cut as the search can afford."""
        train, budgeted = self.train, self.gains.terms.budget is not None
        for step, work in TAIL_STEPS.items():
            binned = Binned.of(train.x, train.weight, train.columns.levels, step)
            if is_searchable(binned, len(self.results), int(self.depth), budgeted, work):
                break
        return binned

    @cached_property
    def train(self) -> Training:
        """With each number that the fit took as groups back in place of its level."""
        sample, result = self.sample, self.results[0]
        columns = Columns(tuple(() if axis.numbers else axis.levels for axis in result.axes))
        cluster = sample.unit.astype(np.int64) if sample.clustered else None
        return Training(
            as_given(sample.x, result.axes), columns, sample.weight, cluster, result.study.seed
        )

    def check_depth(self) -> None:
        depth, budgeted = self.depth, self.gains.terms.budget is not None
        if depth is None:
            return
        if isinstance(depth, bool) or not isinstance(depth, Integral) or int(depth) < 1:
            raise DataError(
                f"depth must be a whole number from 1, or None for a ranking: {depth!r}."
            )
        searchable = partial(is_searchable, self.binned, len(self.results), budgeted=budgeted)
        if not searchable(min(int(depth), DEEPEST + 1)):
            raise DataError(
                f"A tree of depth {depth} cannot be searched exactly on {len(self.sample):,} rows "
                f"of {self.sample.x.shape[1]:,} column(s){' under a budget' * budgeted}. The most "
                f"here is {max(filter(searchable, range(1, DEEPEST + 1)))}; depth=None ranks the "
                "rows instead."
            )

    def judged(self) -> tuple[Scalar, list[Adjustment]]:
        """Give the gain on held-out rows, and what the safeguards did to it and to the rule."""
        x, weight, arms = self.train.x, self.sample.weight, len(self.gains.net)
        reused, given = bool(self.choices[0].scored.fold_models), np.zeros(self.gains.net.shape)
        fold, each = self.sample.fold if reused else self.train.folds(JUDGED_FOLDS), []
        for k in np.unique(fold):
            held = fold == k
            predicted = self._from_fold(k, ~held) if reused else self.refitted(~held)
            rule = (
                self.threshold(predicted[:, ~held], weight[~held])
                if self.depth is None
                else self.tree(predicted, ~held)
            )
            probabilities = assignment_of(rule, x, predicted, arms)
            given[:, held] = probabilities[:, held]
            each.append(probabilities[:, :: len(x) // COMPARED_ROWS + 1])
        if not self.results[0].study.safeguards:
            return self.gains.value(given), []
        value = self.gains.balanced(given.argmax(axis=0)).value(given)
        factor = learned_rule_factor(np.array(each), self.gains.change(given))
        steps = {"reweighting": REWEIGHTING}
        if self.depth is not None:
            steps["smoothed search"] = SMOOTHED_SEARCH
        if factor > NOTICEABLE:
            steps[Safeguard.LEARNED_MODELS] = LEARNED_RULE.format(factor)
        adjustments = [Adjustment(str(name), len(x), effect) for name, effect in steps.items()]
        return value.widened(factor), adjustments

    def _from_fold(self, fold: int, rows: Array) -> Array:
        """Every row's net gains, from `rows` alone. The fit's own curve has seen the others too."""
        shapes = [
            choice.scored.fold_models[fold](self.sample.x).mean(axis=1) for choice in self.choices
        ]
        predicted = self.gains.terms.net(np.array(shapes)) - self.gains.own_costs
        missed = (self.gains.net[1:] - predicted)[:, rows]
        return predicted + np.average(missed, axis=1, weights=self.sample.weight[rows])[:, None]

    def refitted(self, rows: Array) -> Array:
        """The same where the fit has no such models."""
        own = rows & (
            uniform_hash(np.arange(len(rows)), 1) < EFFECT_CELLS / self.sample.x[rows].size
        )
        train, costs = self.train.take(own), self.gains.own_costs
        return (
            np.array([fit_default(train, y[own])(self.train.x) for y in self.gains.net[1:] + costs])
            - costs
        )

    def leaf_effect(self, arm: int, rows: Array) -> tuple[int, Scalar]:
        arm = arm or 1 + int(np.argmax(self.gains.net[1:] @ (rows * self.sample.weight)))
        effect = self.gains.effect(arm, rows)
        seen = all(np.any(self.gains.arms[k].member[rows]) for k in (0, arm))
        return arm, effect if seen else effect.unbounded()

    def tree(self, predicted: Array, rows: Array) -> Tree | Lottery:
        """Scores alone are noisy, and predictions alone miss what the model did. So, their mean."""
        x, weight, budget = self.train.x[rows], self.sample.weight[rows], self.gains.terms.budget
        gains, share = self.gains.net[1:, rows], weight / weight.sum()
        if self.results[0].study.safeguards:
            gains = (gains + predicted[:, rows]) / 2
        binned, shallower = self.binned.take(rows), list[Tree]()

        def search(price: float, most: float | None) -> tuple[Tree, float, float]:
            *simpler, tree = best_trees(binned, gains - price, share, int(self.depth), most)
            tree, arm = reached(tree, x), tree_arms(tree, x)
            shallower.extend(simpler)
            return tree, share @ (gains[arm - 1, np.arange(len(x))] * (arm > 0)), share @ (arm > 0)

        rule: Tree | Lottery
        rule, best, spent = search(0.0, budget and budget * (1 + 1e-12))
        # The best rows may come only in groups that the budget cannot pay for whole. Raising the
        # price to their mean gain leaves ever better ones (Dinkelbach), to share it by lot.
        price = 0.0
        for _ in range(RATIONING_STEPS if budget and spent <= UNDERSPENT * budget else 0):
            assert budget is not None
            tree, gain, treated = search(price, None)
            if treated <= budget or gain / treated <= price:
                break
            price = gain / treated
            if price * budget > best:
                rule, best = Lottery(tree, float(budget / treated)), price * budget
        if not self.results[0].study.safeguards:
            return rule
        net, foreseen = self.gains.net[:, rows], np.vstack([0 * weight, predicted[:, rows]])
        return Pruner(self.train.take(rows), net, foreseen, budget)(rule, shallower)

    def threshold(self, predicted: Array, weight: Array) -> Threshold:
        gain, budget = predicted.max(axis=0), self.gains.terms.budget or 1.0
        share = weight / weight.sum()
        if share @ (gain > 0) <= budget * (1 + 1e-12):
            return Threshold(0.0, 0.0)
        cut = float(np.quantile(gain, 1 - budget, weights=weight, method="inverted_cdf"))
        tied = _ties(gain, cut)
        return Threshold(
            cut, float(np.clip((budget - share @ (~tied & (gain > cut))) / (share @ tied), 0, 1))
        )
