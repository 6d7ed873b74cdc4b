"""Name a treatment and its arms in words, using any labels that the user gave."""

from fwlearn.core.rows import Rows


def _title_names_the_treated(rows: Rows) -> bool:
    """Say whether the treatment's title alone can describe the treated arm.

    A title is the name that the user gave a column for display. It is enough if the treatment is
    yes/no and its two values have no labels of their own. With the title "quitting smoking", the
    arms are then "with quitting smoking" and "without quitting smoking".
    """
    is_yes_or_no = rows.role_labels["a"].labels[0] in (("0", "1"), ("false", "true"), ("no", "yes"))
    return is_yes_or_no and rows.name("a") in rows.titles and not _has_labelled_arms(rows)


def _arm_titles(rows: Rows) -> tuple[str, ...]:
    """Return display names for the control arm and the treated arm, in that order.

    A name is the user's label for the arm, or else the arm's value in the treatment column.
    """
    return tuple(
        rows.level_title(rows.name("a"), arm) for arm in rows.role_labels["a"].labels[0][:2]
    )


def _has_labelled_arms(rows: Rows) -> bool:
    """Say whether the user gave labels to the values of the treatment."""
    # The right-hand side holds the control's and the treated's values as the data spell them.
    return _arm_titles(rows) != rows.role_labels["a"].labels[0][:2]


def contrast(rows: Rows) -> str:
    """Describe the treatment and its two compared arms, as in "smoking (1 against 0)"."""
    control, treated = _arm_titles(rows)
    title = rows.title(rows.name("a"))
    if _title_names_the_treated(rows):
        return title
    return f"{title} ({treated} against {control})"


def arm_phrases(rows: Rows) -> tuple[str, ...]:
    """Return a phrase for the control arm and one for the treated, such as "with smoking = 1"."""
    title = rows.title(rows.name("a"))
    if _title_names_the_treated(rows):
        return f"without {title}", f"with {title}"
    if _has_labelled_arms(rows):
        return tuple(f"with {arm}" for arm in _arm_titles(rows))
    return tuple(f"with {title} = {label}" for label in rows.role_labels["a"].labels[0][:2])
