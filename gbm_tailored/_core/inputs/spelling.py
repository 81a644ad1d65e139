"""Find the labels that are one label written in several ways, such as "Dead", "dead" and "dead ".

White space, invisible characters and Unicode forms never tell labels apart. Case and the form of a whole number do not
either, unless the column itself shows that they carry meaning. Accents and punctuation may, so labels that differ in
those stay apart, and the user is told.
"""

from __future__ import annotations

import difflib
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..types import Label
from ..warnings import DataWarning
from .validation import format_values

#: Text that stands for "no value" wherever it appears.
BLANKS = frozenset({"", "na", "n/a", "nan", "null", "missing", "?", ".", "-", "--", "<na>", "#n/a"})

#: What word processors make of quotes, hyphens and the minus sign.
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u02bc\u201c\u201d\u2010\u2011\u2013\u2014\u2212", "'''\"\"-----")
#: A space counts only between digits: "1 12" is not "11 2".
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)")
_FULL_STOP = re.compile(r"(?<=[^\W\d])\.$")
_WHOLE_NUMBER = re.compile(r"([-+]?\d{1,30})(\.0*)?")
_FRACTION = re.compile(r"[-+]?\d*\.\d*[1-9]\d*")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+")
_ACCENTS = re.compile("[\u0300-\u036f]")
#: Punctuation inside a name, and zeros that pad its number.
_FILLER = re.compile(r"(?<=[^\W\d_])(?:[-_.']+(?=\w))?(?:0+(?=\d))?")
#: Capitals where no habit of typing puts them, as in the case-sensitive key "aX9bQ".
_ODD_CAPITALS = re.compile(r"[a-z]\d*[A-Z](?![a-z]{2})|[A-Z]{2}[a-z]")
#: Case carries meaning if this many labels, and this share of all, only ever come with odd capitals.
_LEAST_ODD_LABELS = 3
_LEAST_ODD_SHARE = 0.1
#: Floats that agree in this many digits differ by the rounding of a sum, as 0.1 * 3 and 0.3 do.
_FLOAT_DIGITS = 12
#: Ways to answer a question. A column that holds one of these has no third kind of answer.
_YES_OR_NO = frozenset({"yes", "y", "true", "no", "n", "false"})
#: Two words of four letters that differ in one are this alike, by `difflib`'s measure.
_TYPO_LIKENESS = 0.75


def plain_text(text: str) -> str:
    """Return `text` in one Unicode form, with single spaces, plain punctuation and no invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
        text = "".join(char for char in text if char.isspace() or unicodedata.category(char) not in ("Cc", "Cf"))
    return " ".join(text.split())


def is_blank(label: Label) -> bool:
    """Say if `label` is text that stands for a missing value."""
    return isinstance(label, str) and plain_text(label).casefold() in BLANKS


def _exact_key(label: Label) -> str:
    """Return what is left of a label without the differences that never carry meaning."""
    if isinstance(label, bytes):
        label = label.decode(errors="backslashreplace")
    if isinstance(label, (float, np.floating)):
        return str(int(label)) if float(label).is_integer() else f"{label:.{_FLOAT_DIGITS}g}"
    if not isinstance(label, str):
        return str(label)
    text = _IDLE_SPACE.sub("", plain_text(label))
    if len(text) > 1 and text[0] == text[-1] == '"':
        text = text[1:-1]
    return _FULL_STOP.sub("", text)


def _number_key(key: str) -> str:
    """Return a whole number without its leading zeros or its ".0", and any other key as it is."""
    match = _WHOLE_NUMBER.fullmatch(key)
    return str(int(match[1])) if match else key


def _loose_key(label: Label) -> str:
    """Return a key that is also shared by labels which are only likely to be one, such as "St. Ann" and "St Ann"."""
    key = _number_key(_exact_key(label)).casefold()
    if not key.isascii():
        key = _ACCENTS.sub("", unicodedata.normalize("NFD", key))
    if _DECIMAL.fullmatch(key):
        return key.rstrip("0")
    return _FILLER.sub("", key)


def _case_has_meaning(keys: Collection[str]) -> bool:
    """Say if the labels are case-sensitive keys, or would all be one without case, as "AA", "Aa" and "aa" would."""
    caseless = {key.casefold() for key in keys}
    with_usual_capitals = {key.casefold() for key in keys if not _ODD_CAPITALS.search(key)}
    odd = len(caseless) - len(with_usual_capitals)
    if odd >= max(_LEAST_ODD_LABELS, _LEAST_ODD_SHARE * len(caseless)):
        return True
    return len(caseless - BLANKS) == 1


def _zeros_have_meaning(keys: Iterable[str]) -> bool:
    """Say if the labels may be dotted codes, among which "250.0" is not "250.00"."""
    return any(_FRACTION.fullmatch(key) for key in keys)


def _group_by(labels: Iterable[Label], key: Callable[[Label], str]) -> dict[str, list[Label]]:
    by_key: dict[str, list[Label]] = {}
    for label in labels:
        by_key.setdefault(key(label), []).append(label)
    return by_key


def _sets_of_variants(labels: Iterable[Label], key: Callable[[Label], str]) -> list[list[Label]]:
    """Return the sets of two or more labels that share a key, in an order that does not depend on that of the rows."""
    sets = [sorted(variants, key=repr) for variants in _group_by(labels, key).values() if len(variants) > 1]
    return sorted(sets, key=repr)


def _key_for_column(labels: Iterable[Label]) -> Callable[[Label], str]:
    """Return the function that gives equal keys to the labels that are one, in a column with these `labels`."""
    keys = {_exact_key(label) for label in labels}
    keeps_case = _case_has_meaning(keys)
    keeps_zeros = _zeros_have_meaning(keys)

    def key(label: Label) -> str:
        text = _exact_key(label)
        if not keeps_zeros:
            text = _number_key(text)
        return text if keeps_case else text.casefold()

    return key


def _case_style(label: Label) -> tuple[bool, bool]:
    text = str(label)
    return text.islower(), text.isupper()


def _is_tidy(label: Label) -> bool:
    return not isinstance(label, str) or label == plain_text(label)


@dataclass(frozen=True)
class Spellings:
    """How a column's labels are unified.

    `preferred` maps each stray spelling to the label that it is read as. `look_alikes` lists the sets of labels that
    stay apart, because their difference may carry meaning.
    """

    preferred: dict[Label, Label] = field(default_factory=dict)
    look_alikes: list[list[Label]] = field(default_factory=list)

    @classmethod
    def of(cls, rows: Mapping[Label, float]) -> Spellings:
        """Find the variants in a column, given the number of `rows` that has each label."""
        similar = _sets_of_variants(rows, _loose_key)
        if not similar:
            return cls()

        rows_by_style: Counter[tuple[bool, bool]] = Counter()
        for label, count in rows.items():
            rows_by_style[_case_style(label)] += int(count)

        def merit(label: Label) -> tuple[bool, bool, float]:
            usage = rows[label] * rows_by_style[_case_style(label)]
            return isinstance(label, numbers.Real), _is_tidy(label), usage

        candidates = [label for variants in similar for label in variants]
        preferred = {}
        for variants in _sets_of_variants(candidates, _key_for_column(rows)):
            best = max(variants, key=merit)
            preferred.update({label: best for label in variants if label != best})
        remaining = [label for label in candidates if label not in preferred]
        return cls(preferred, _sets_of_variants(remaining, _loose_key))

    def unify(self, label: Label) -> Label:
        """Return the label that `label` is read as."""
        return self.preferred.get(label, label)

    def warnings(self, name: str) -> list[Warning]:
        """Return the warnings that tell the user how the column `name` is read."""
        opening = f"{name} has labels that differ only in case or spacing, or in how a character or number is written"
        messages = []
        if self.preferred:
            messages.append(
                f"{opening}. They are read as one: {describe_pairs(self.preferred)}. If they are different values, "
                "give them names that differ in more than that; otherwise unify them to end this warning."
            )
        if self.look_alikes:
            shown = "; ".join(format_values(variants) for variants in self.look_alikes[:3])
            messages.append(
                f"{opening}: {shown}. They count as different values, since such a difference may carry meaning. "
                "If they mean the same, unify them first."
            )
        return [DataWarning(message) for message in messages]


def may_mean_the_same(label: Label, other: Label) -> bool:
    """Say if one word may be the other cut short, mistyped, or put as another kind of yes or no."""
    if not (isinstance(label, str) and isinstance(other, str)):
        return False
    word = _loose_key(label)
    other_word = _loose_key(other)
    if other_word in _YES_OR_NO and (word in _YES_OR_NO or word in ("0", "1")):
        return True
    are_single_words = plain_text(label).rstrip(".").isalpha() and plain_text(other).rstrip(".").isalpha()
    if not are_single_words:
        return False
    if word.startswith(other_word) or other_word.startswith(word):
        return True
    likeness = difflib.SequenceMatcher(None, word, other_word).ratio()
    return word[0] == other_word[0] and likeness >= _TYPO_LIKENESS


def describe_pairs(read_as: Mapping[Label, Label], limit: int = 3) -> str:
    """Return the first few entries as "'Dead' as 'dead', ...". Labels that would print alike show their code points."""
    shown = []
    for given in sorted(read_as, key=repr)[:limit]:
        label = read_as[given]
        looks_alike = unicodedata.normalize("NFC", repr(given)) == unicodedata.normalize("NFC", repr(label))
        write = ascii if looks_alike else repr
        shown.append(f"{write(given)} as {write(label)}")
    if len(read_as) > limit:
        shown.append(f"and {len(read_as) - limit:,} more")
    return ", ".join(shown)


def match_labels(wanted: Iterable[Label], labels: Collection[Label]) -> dict[Label, Label]:
    """Return, for each of `wanted` that is a spelling of exactly one of `labels`, that label."""
    wanted = list(wanted)
    if not wanted:
        return {}
    matches = {}
    for key in (_key_for_column([*labels, *wanted]), _exact_key):  # The closer match is the later, and prevails.
        by_key = _group_by(labels, key)
        for given in wanted:
            candidates = by_key.get(key(given), [])
            if len(candidates) == 1:
                matches[given] = candidates[0]
    return matches


def match_label(wanted: Label, labels: Collection[Label]) -> Label:
    """Return the one of `labels` that an argument such as ``treated=`` spells, or `wanted` itself if there is none."""
    if wanted is None or not isinstance(wanted, (str, bytes, numbers.Real)) or wanted in labels:
        return wanted
    return match_labels([wanted], labels).get(wanted, wanted)
