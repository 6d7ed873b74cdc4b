"""Infer from the missing values of a wide table who dropped out, who had the event, and when.

The table has one row for each person, and separate columns for each visit. Follow-up is divided
into steps: the start of the study, each visit, and, just before a visit that has an event column,
the point at which that event is recorded.

Someone has dropped out once all their later columns are blank. But some columns, such as age, are
known whether or not the person came. So a column is used as evidence of attendance only if it is
blank more often for those who lack an outcome than for the others.

Follow-up may also end in the outcome's event, such as death. Those people have blanks too, and yet
their outcome is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows, observed
from fwlearn.intake.tuning import TUNING


class LaterColumn(NamedTuple):
    """This locates one column that is recorded after the start of the study.

    The table has one row for each person, and separate columns for each visit.

    step: the point in follow-up at which it is recorded, counting the start as 0.
    key: the key under which `Rows` holds it, along with any other columns of the same role.
    position: its position among that role's columns.
    kind: "event", "covariate" or "treatment".
    """

    step: int
    key: str
    position: int
    kind: str

    def values(self, rows: Rows) -> Array:
        """Return the column's value in each row."""
        values = rows[self.key]
        return values if values.ndim == 1 else values[:, self.position]

    def name(self, rows: Rows) -> str:
        """Return the column's name in the table."""
        return rows.role_labels[self.key].names[self.position]


@dataclass(frozen=True, kw_only=True)
class Attendance:
    """This holds the rules that tell, from a person's blanks, when they left or had the event.

    The table has one row for each person, and separate columns for each visit. The event is an
    outcome, such as death, that ends follow-up.

    step_count: the number of points in follow-up at which a person may leave or change treatment.
    columns: every column that is recorded after the start.
    shows_presence: the columns that are blank once someone has left.
    shows_survival: the columns that are blank once someone has had the event. It is empty unless
        blanks are taken as a sign of the event.
    event_value: the value of the outcome that means that the event happened. It is 1 for an outcome
        such as "died", and 0 for one such as "survived".
    """

    step_count: int
    columns: tuple[LaterColumn, ...]
    shows_presence: tuple[LaterColumn, ...] = ()
    shows_survival: tuple[LaterColumn, ...] = ()
    event_value: int = 1

    @property
    def infers_event_from_blanks(self) -> bool:
        """Say whether the time of a person's event is inferred from where their records stop."""
        return bool(self.shows_survival)

    @classmethod
    def of(
        cls, rows: Parts[Rows], columns: Sequence[LaterColumn], step_count: int, is_binary: bool
    ) -> Self:
        """Work out from the whole table which columns' blanks show dropout, and which the event.

        `is_binary` says whether the outcome takes only the values 0 and 1. Only such an outcome can
        be an event that ends follow-up.
        """
        attendance = cls(step_count=step_count, columns=tuple(columns))
        if is_binary:
            # Try each value of the outcome as the event: 1 as in "died", then 0 as in "survived".
            # `_ended_by` gives None unless the blanks suggest that the value ends follow-up.
            with_event = attendance._ended_by(1, rows) or attendance._ended_by(0, rows)
            if with_event is not None:
                attendance = with_event

        return replace(attendance, shows_presence=attendance._columns_that_show_dropout(rows))

    def _columns_that_show_dropout(self, rows: Parts[Rows]) -> tuple[LaterColumn, ...]:
        """Return the columns in which a blank is a sign that the person had left the study.

        Such a column is blank more often for the lost people than for the completers. The lost
        have no outcome. The completers have an outcome, and no event that ended follow-up early.

        A treatment's column also qualifies if it is blank for even one lost person.
        """

        def count_blanks_by_loss(part: Rows) -> Array:
            """Give each column's counts of (blank, filled), for the lost and for the completers."""
            is_event_free = self.event_free(part)[:, -1]  # as of the last step
            is_lost = ~observed(part)
            is_completer = is_event_free & ~is_lost
            return _count_blanks(part, self.columns, first=is_lost, second=is_completer)

        columns = []
        for column, counts in zip(self.columns, rows.total(count_blanks_by_loss), strict=True):
            blanks_of_lost = counts[0, 0]
            if is_commoner_in_first(counts) or (column.kind == "treatment" and blanks_of_lost):
                columns.append(column)
        return tuple(columns)

    def _ended_by(self, value: int, rows: Parts[Rows]) -> Self | None:
        """Check whether an outcome of `value` marks an event, like death, that ends follow-up.

        The sign is that some later columns are blank more often for people with that outcome than
        for people with the other one. If so, return a copy of these rules with those columns in
        `shows_survival`.

        Return None if there are no such columns. Also return None if people seem to have been
        treated after the supposed event, since follow-up then went on.
        """

        def count_blanks_by_outcome(part: Rows) -> Array:
            # The user may have named columns that record the event. Such an event already explains
            # a person's later blanks, so those blanks must not count in favour of `value`.
            has_no_named_event = self.event_free(part)[:, -1]  # as of the last step
            has_value = has_no_named_event & (part["y"] == value)
            has_other_value = part["y"] == 1 - value
            return _count_blanks(part, self.columns, has_value, has_other_value)

        counts = rows.total(count_blanks_by_outcome)
        # An event is usually coded as 1, so reading 0 as the event needs a significant test.
        shows_event = is_commoner_in_first if value == 1 else is_significantly_commoner
        blank_after_event = [
            column
            for column, blank_counts in zip(self.columns, counts, strict=True)
            if shows_event(blank_counts)
        ]
        if not blank_after_event:
            return None
        candidate = replace(self, shows_survival=tuple(blank_after_event), event_value=value)
        return None if self._is_treated_after_event(candidate, rows) else candidate

    def _is_treated_after_event(self, candidate: "Attendance", rows: Parts[Rows]) -> bool:
        """Say whether people seem to have been treated after an event that `candidate` infers.

        `candidate` is a copy of these rules that also takes blanks as a sign of the event.

        Return True if the treatments recorded after those events take at least two values. That is
        evidence against `candidate`. A single value is no evidence, as it may be a filler like 0.
        """

        def treatments_after_event(part: Rows) -> Array:
            # This mask (people, steps) marks the steps after an event that only `candidate` finds.
            is_after_inferred_event = ~candidate.event_free(part) & self.event_free(part)
            columns = [column for column in self.columns if column.kind == "treatment"]
            by_column = [
                column.values(part)[is_after_inferred_event[:, column.step]] for column in columns
            ]
            # The empty array allows for a study with no later treatments.
            return np.unique(np.concatenate([np.empty(0), *by_column]))

        treatments = np.concatenate(rows.map(treatments_after_event).gather())
        recorded = treatments[~np.isnan(treatments)]
        return len(np.unique(recorded)) > 1

    def event_free(self, rows: Rows) -> Array:
        """Mark who is still free of the event at each step, as a boolean array (people, steps).

        A person is no longer free from the step at which their event is recorded. If blanks are
        taken as a sign of the event, it is dated to the first step after their records stop.
        """
        has_event = np.zeros((len(rows), self.step_count), bool)
        for column in self.columns:
            if column.kind == "event":
                has_event[:, column.step] = column.values(rows) == 1
        if self.infers_event_from_blanks:
            # Only the columns count as a sign of survival. Having an outcome does not, because the
            # people who had the event have one too.
            nobody = np.zeros(len(rows), bool)
            is_seen = self._seen(rows, self.shows_survival, is_seen_at_end=nobody)
            outcome_is_event = rows["y"] == self.event_value
            has_event |= ~is_seen & outcome_is_event[:, None]
        return ~np.logical_or.accumulate(has_event, axis=1)

    def present(self, rows: Rows) -> Array:
        """Mark who has not dropped out by each step, as a boolean array (people, steps + 1).

        The extra last column says whether the person's outcome is known. Anyone with a known
        outcome counts as present throughout, even after an event such as death.
        """
        has_outcome = observed(rows)
        return np.column_stack([self._seen(rows, self.shows_presence, has_outcome), has_outcome])

    def _seen(self, rows: Rows, evidence: Sequence[LaterColumn], is_seen_at_end: Array) -> Array:
        """Mark who is known to have been in the study at each step, as an array (people, steps).

        A person was there if any column in `evidence` has a value for them at that step or a later
        one, or if `is_seen_at_end` marks them as seen after the last step. If `evidence` has no
        column at some step, leaving cannot be detected there, so everyone who was there at the step
        before is taken to be there still.
        """
        is_recorded = np.zeros((len(rows), self.step_count), bool)
        is_recorded[:, 0] = True
        is_recorded[:, -1] |= is_seen_at_end
        for column in evidence:
            is_recorded[:, column.step] |= ~np.isnan(column.values(rows))
        # Accumulate backward in time, since a later record shows that the person had not left.
        is_seen = np.logical_or.accumulate(is_recorded[:, ::-1], axis=1)[:, ::-1]
        steps_with_evidence = {column.step for column in evidence}
        for step in range(1, self.step_count):
            if step not in steps_with_evidence:
                is_seen[:, step] = is_seen[:, step - 1]
        return is_seen


def _count_blanks(rows: Rows, columns: Sequence[LaterColumn], first: Array, second: Array) -> Array:
    """Count how often each column is blank and how often filled, in each of two sets of rows.

    The counts show whether a column's blanks go with dropout or with the event. `first` and
    `second` are masks of the sets. The result has the shape (columns, 2, 2), and is indexed by the
    column, the set, and then blank or filled.
    """
    blanks = [np.isnan(column.values(rows)) for column in columns]
    return np.array([two_by_two(is_blank, first, second) for is_blank in blanks])


def two_by_two(has_trait: Array, first: Array, second: Array) -> Array:
    """Cross-tabulate a yes/no trait against two sets of rows. All three arguments are masks.

    The result is [[first with the trait, first without], [second with, second without]].
    """
    return np.array(
        [[np.sum(members & has_trait), np.sum(members & ~has_trait)] for members in (first, second)]
    )


def is_commoner_in_first(table: Array) -> bool:
    """Say whether a trait is commoner in the first of two sets of rows than in the second.

    That is so if it occurs in the first set and never in the second, or if Fisher's test finds the
    difference significant. `table` holds the counts that `two_by_two` gives.
    """
    in_first, in_second = table[:, 0]
    return bool(in_first) and (not in_second or is_significantly_commoner(table))


def is_significantly_commoner(table: Array) -> bool:
    """Say whether Fisher's test finds a trait commoner in one set of rows than in a second set.

    `table` holds the counts [[first with the trait, first without], [second with, second without]].
    """
    return bool(stats.fisher_exact(table, "greater").pvalue < TUNING.blank_pattern_p_value)
