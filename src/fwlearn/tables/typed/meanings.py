"""Interpret a value label as yes or no, a number, a non-answer ("Refused") or a control arm."""

import re
from collections.abc import Sequence

from fwlearn.tables.spelling import as_text, casefolded

_YES = "yes|true|ja|oui|s[ií]|sì|sim"
_NO = "no|false|nein|nee|nej|nei|non|n[aã]o"
_UNSURE = (
    r"(?:do ?n[o']?t|does ?n[o']?t|did ?n[o']?t) (?:know|remember|recall)|dk|not sure|unsure"
    r"|can(?:no|'?)t (?:say|choose|tell|remember)|no opinion|weiss nicht|ne sai[st] pas|no sabe"
    r"|não sabe|weet niet"
)
_WITHHELD = (
    r"refused(?: to \w+)?|refusal|rf|declined to \w+|prefer(?:s|red)? not to \w+"
    r"|no (?:answer|response)|(?:item )?non-?response|does not apply|unknown|missing"
    r"|not (?:answered|applicable|ascertained|asked|available|stated|reported|recorded|known"
    r"|specified|in universe)|niu|inap(?:plicable)?|iap|n/?a|(?:system|data|item) missing"
    r"|missing (?:data|values?)|(?:valid |legitimate )?skip(?:ped)?(?: on web)?"
    r"|keine angabe|verweigert|trifft nicht zu|refus|sans réponse|no contesta|ns/nc"
)
# The phrase opens the label, or follows a remark such as "(vol.)", and punctuation ends it.
# So "DK/Refused" has one, whereas "Missing teeth" and "No/Don't know" have none.
_PHRASE = r"(?:\([^)]*\) ?|[^:]*: ?|[(\[])?(?:{})(?: ?[/,;:(.)\]].*| (?:-|or) .*)?"
_CONTROL = re.compile(
    r"(?:controls?|placebo|sham|untreated|unexposed|comparison|usual care|standard care|wait.?list"
    r"|no|not|non|none|never|without)\b.*"
)


def _words(label: str, code: float) -> str:
    """Put a label in lower case and drop any leading code, so "2. No" and "(2) No" give "no"."""
    text = casefolded(label).replace("\u2019", "'")
    code_pattern = re.escape(as_text(code))
    return re.sub(rf"^[(\[]?0*{code_pattern}(?:[)\].:]| ?[-=]| ) *(?=[^\W\d])", "", text)


def yes_or_no(label: str, code: float, *, loosely: bool = False) -> int | None:
    """Return 1 if a label says yes, 0 if it says no, and otherwise None.

    code: the stored value that carries this label. It serves only to strip a prefix, as in "2. No".
    loosely: whether labels such as "Yes, once" and "No, never" count too.
    """
    rest = r"(?:[ ,:;(/].*)?" if loosely else r"\.?"
    text = _words(label, code)
    if re.fullmatch(f"(?:{_NO}){rest}", text):
        return 0
    if re.fullmatch(f"(?:{_YES}){rest}", text):
        return 1
    return None


def yes_no_codes(labels: Sequence[str], codes: Sequence[float]) -> list[int | None] | None:
    """Read a column's labels as yes and no, or return None unless both are among them.

    The list has 1 for each label that says yes, 0 for each that says no, and None for any other. If
    there are just two labels, longer ones such as "Yes, once" count too.

    codes: the code of each label. It serves only to strip a prefix, as in "2. No".
    """
    pairs = list(zip(labels, codes, strict=True))
    said = [yes_or_no(label, code) for label, code in pairs]
    if len(labels) == 2 and set(said) != {0, 1}:
        said = [yes_or_no(label, code, loosely=True) for label, code in pairs]
    return said if 0 in said and 1 in said else None


def is_unsure(label: str, code: float) -> bool:
    """Return whether a value label says that the respondent was unsure, like "Don't know"."""
    return bool(re.fullmatch(_PHRASE.format(_UNSURE), _words(label, code)))


def is_non_answer(label: str, code: float) -> bool:
    """Return whether a value label says that no answer was given, like "Refused" or "Not sure"."""
    return bool(re.fullmatch(_PHRASE.format(f"{_UNSURE}|{_WITHHELD}"), _words(label, code)))


def stated_number(label: str, code: float) -> float | None:
    """Return the number that a value label states, such as 18 for "18", or else None.

    `code` is the stored value that has this label. A label may begin with its code and a full stop,
    which are ignored. So for the code 3, the label "3. 18" also gives 18.
    """
    text = re.sub(rf"^{re.escape(as_text(code))}\. ", "", casefolded(label))
    return float(text) if re.fullmatch(r"[-+]?[0-9]+(?:\.[0-9]+)?", text) else None


def unit_after_code(label: str, code: float) -> str | None:
    """Return the unit of measurement in a value label, made singular, or None if there is none.

    The label must start with `code`, the stored value that carries it. For the code 18, the label
    "18 years" gives "year".
    """
    match = re.fullmatch(rf"{re.escape(as_text(code))} ?([^\W\d].*|%)", casefolded(label))
    # Drop plural endings, so that "1 year old" and "2 years old" have the same unit.
    return match[1].replace("s ", " ").removesuffix("s") if match else None


def presumed_treated(levels: Sequence[str], codes: Sequence[float]) -> int | None:
    """Return the position of the treated arm among two labelled levels, or None if it is unclear.

    If the labels say yes and no, the yes is treated. Otherwise, if the codes are 0 and 1, the level
    coded 1 is treated. But 1 = "Placebo" with 0 = "Drug" gives None, since the labels suggest the
    opposite of the codes.
    """
    if said := yes_no_codes(levels, codes):
        return said.index(1)
    if sorted(codes) != [0, 1]:
        return None
    one = list(codes).index(1)
    is_control = [
        bool(_CONTROL.fullmatch(_words(*pair))) for pair in zip(levels, codes, strict=True)
    ]
    return None if is_control[one] and not is_control[1 - one] else one
