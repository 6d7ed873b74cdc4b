"""Work out which values of an event column mean censored, the cause of interest, or another cause.

Clinics code these in opposite ways, so a doubtful column is refused and never guessed at.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.errors import DataError
from fwlearn.estimands.arguments import as_several
from fwlearn.estimands.follow_up import BLANK, is_blank, name_implies_no_event
from fwlearn.nuisances.timeline import CAUSE, CENSORED, COMPETING
from fwlearn.tables import presumed_treated
from fwlearn.tables.spelling import as_text, casefolded, match_level_or_code, quote_some

_LABEL_SAYS_NO_EVENT = re.compile(
    r"^(0|false|no|nein|non)\b|\bnot\b|cens|alive|living|surviv|free", re.I
)


@dataclass(frozen=True)
class EventCoding:
    """This is what the user said about the event column of a `SurvivalEffect`.

    column: the name of the column.
    censored: the value or values that mean no event, or None if they were not named.
    cause: the value that means the event of interest, or None if every event counts.

    In the methods, `levels` are the column's labels, and `codes` the numbers that stand for them in
    the data, as when a Stata file stores "dead" as 1.
    """

    column: str
    censored: object
    cause: object

    @property
    def censored_labels(self) -> tuple[object, ...]:
        """Return the values that were named as censored."""
        if self.censored is None:
            return ()
        return as_several("censored", self.censored) or (self.censored,)

    @property
    def blank_is_censored(self) -> bool:
        """Return whether the user said that a blank or missing event means censored."""
        return any(map(is_blank, self.censored_labels))

    def statuses(self, levels: Sequence[str], codes: Sequence[float]) -> list[int]:
        """Return `CENSORED`, `CAUSE` or `COMPETING` for each level of the column."""
        censored = self._censored_positions(levels, codes)
        cause = None
        if self.cause is not None:
            cause = self._position("cause", self.cause, levels, codes)
        if cause in censored:
            raise DataError(f"cause={self.cause!r} is the value of {self.column!r} for censored.")
        statuses = []
        for position in range(len(levels)):
            if position in censored:
                statuses.append(CENSORED)
            elif cause is None or position == cause:
                statuses.append(CAUSE)
            else:
                statuses.append(COMPETING)
        return statuses

    def _position(
        self, argument: str, label: object, levels: Sequence[str], codes: Sequence[float]
    ) -> int:
        """Return the position of the level that an argument names, or raise an error."""
        position = match_level_or_code(levels, codes, label)
        if position is None:
            raise DataError(
                f"{argument}={label!r} is not a value of {self.column!r}, which has "
                f"{quote_some(levels)}."
            )
        return position

    def _censored_positions(self, levels: Sequence[str], codes: Sequence[float]) -> list[int]:
        """Return the positions in `levels` of the values that mean censored.

        These are the values that the user named in `censored`. If none was named, they are
        inferred.
        """
        if self.censored is None:
            return self._evidently_censored(levels, codes)
        # A named value must usually occur in the column. The exception is censored=0 when the
        # causes are numbered from 1, and nobody was censored.
        if as_text(self.censored) == "0" and np.all(np.array(codes) > 0):
            return []
        censored = [
            self._position("censored", label, levels, codes)
            for label in self.censored_labels
            if not is_blank(label)
        ]
        # If the user named blanks as censored, the missing values were given the level `BLANK`.
        if BLANK in levels:
            censored.append(levels.index(BLANK))
        other_labels = [level for position, level in enumerate(levels) if position not in censored]
        self._refuse_if_event_looks_censored(other_labels)
        return censored

    def _refuse_if_event_looks_censored(self, other_labels: list[str]) -> None:
        """Raise an error if the user's `censored` seems to omit a value that means censored.

        For example, a column holds "yes", "no" and blanks, and the user named only the blanks as
        censored. Both "yes" and "no" would then count as events, which is surely a mistake.

        The error is raised when there are several `other_labels`, and one of them is "0", "false",
        "no" or "n". The check is made only if blanks were named as censored, or if the column is
        named like a censoring flag, such as CNSR. The check is skipped if `cause` was given.

        other_labels: the column's labels that the user did not name as censored.
        """
        is_censoring_flag = name_implies_no_event(self.column)
        is_doubtful = is_censoring_flag or self.blank_is_censored
        labels_saying_no = [
            label for label in other_labels if casefolded(label) in ("0", "false", "no", "n")
        ]
        if is_doubtful and labels_saying_no and len(other_labels) > 1 and self.cause is None:
            if is_censoring_flag:
                # In a column such as CNSR, 0 means "not censored", and 1 or 2 means censored.
                also_censored = [label for label in other_labels if label not in labels_saying_no]
            else:
                # In a column such as "died", "no" means censored.
                also_censored = labels_saying_no
            raise DataError(
                f"With censored={self.censored!r}, {quote_some(other_labels)} in {self.column!r} "
                "would all be events. List every value that means censored, as in "
                f"censored={[*self.censored_labels, *also_censored]!r} (repeat --censored)."
            )

    def _evidently_censored(self, levels: Sequence[str], codes: Sequence[float]) -> list[int]:
        """Infer which level means censored when the user named none, or raise an error if in doubt.

        The result lists that level's position, and is empty if every row had the event.

        Only an unmistakable coding is accepted, such as 0/1 or no/yes, where 0 or "no" is censored.
        """
        has_yes_no_or_integer_labels = all(
            level in ("false", "true", "no", "yes") or level.isdigit() for level in levels
        )
        # A column with a name such as "censored" is probably 1 where there was no event.
        if has_yes_no_or_integer_labels and name_implies_no_event(self.column):
            raise DataError(
                f"The name {self.column!r} suggests that {levels[-1]} means no event, where an "
                "event column has it the other way round. Say which value means censored: "
                "censored=1 (--censored 1) for a flag such as CNSR, with any further codes for "
                "censoring in a list; or else censored=0."
            )
        # With only one value, a 1 means that everyone had the event, and a 0 that nobody did.
        if len(levels) == 1 and codes[0] in (0, 1):
            return [] if codes[0] else [0]
        # The rule that picks a treatment's treated level, such as 1 or "yes", picks the event too.
        event_position = presumed_treated(levels, codes) if len(levels) == 2 else None
        if event_position is not None:
            other_position = 1 - event_position
            says_no_event = [bool(_LABEL_SAYS_NO_EVENT.search(level)) for level in levels]
            # Accept that choice only if the other level alone reads like "no event", as "0" does.
            if says_no_event[other_position] and not says_no_event[event_position]:
                return [other_position]
        raise DataError(
            f"The event {self.column!r} has the values {quote_some(levels)}, and which of them "
            "means censored is never guessed. Name it with censored= (--censored). In R's "
            "coding of 1 and 2, it is 1."
        )
