"""The user's `labels`: readable words for columns, levels and arms."""

from __future__ import annotations

import difflib
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ..._core.formats import format_labels
from ..._core.types import Label
from ..._core.warnings import DataWarning

#: Each key names a column, a level or an arm. `Labels` lists the forms of the values.
GivenLabels = Mapping[Any, Any]

_EQUALS = " = "
_IS_MISSING = " is missing"
#: A name is suggested if difflib finds it at least this like the key, on a scale from 0 to 1.
_LEAST_LIKENESS = 0.4


def label_text(label: Label) -> str:
    """Return a level's or an arm's label as text. A whole number has no decimal places."""
    text = format_labels([label])[0]
    return text.removesuffix(".0") if isinstance(label, float) else text


def spelling(label: Label) -> str:
    """Return the one spelling by which a label is looked up: 1, 1.0, "1" and True are the same."""
    text = label_text(label)
    text = {"False": "0", "True": "1"}.get(text, text)
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


class _Key(NamedTuple):
    """A `name` alone, or a level of that name in a `column`."""

    name: str
    column: str | None = None

    def __str__(self) -> str:
        return self.name if self.column is None else f"{self.column}{_EQUALS}{self.name}"


class Labels:
    """Looks up the words for each name on a page, and remembers which names were asked for.

    The forms of an entry are::

        "sex": "Sex"                               # a column
        "sex": {0: "Men", 1: "Women"}              # its levels or, for the treatment, the arms
        "sex": ("Sex", {0: "Men", 1: "Women"})     # both
        ("sex", 1): "Women"                        # one level
        "sex = 1": "Women"                         # one level, without the column's name before it
        "placebo": "Placebo"                       # an arm or, if none has that label, that level of any column

    `columns` are the study's column names, and `arms` the treatment's labels. `kinds` says of each covariate whether
    it is a "number", a "flag" of 0 and 1, or has a "level" in each row.
    """

    def __init__(
        self,
        labels: GivenLabels | None,
        columns: Collection[str] = (),
        arms: Collection[Label] = (),
        kinds: Mapping[str, str] | None = None,
    ) -> None:
        if labels is not None and not isinstance(labels, Mapping):
            raise ValueError(f"labels must be a dict from column names to readable words, got {type(labels).__name__}")
        self._columns = set(columns)
        self._kinds = kinds or {}
        self._arms = {spelling(arm) for arm in arms}
        self._words: dict[_Key, str] = {}
        self._whole_terms: set[_Key] = set()
        self._asked = {_Key(spelling(column)) for column in columns}
        for key, value in (labels or {}).items():
            self._read(key, value)
        self._places = {key: place for place, key in enumerate(self._words)}

    def _read(self, key: Label, value: Any) -> None:
        """Store one entry of the user's dict."""
        name = str(key)
        if isinstance(value, Mapping):
            for level, words in value.items():
                self._words[_Key(spelling(level), name)] = str(words)
        elif isinstance(value, (tuple, list)) and value and isinstance(value[-1], Mapping):
            for part in value:
                self._read(key, part)
        elif name in self._columns:
            self._words[_Key(spelling(name))] = str(value)
        elif isinstance(key, tuple) and len(key) == 2:
            self._read(key[0], {key[1]: value})
        elif term := next((term for term in _as_levels(name) if term.column in self._columns), None):
            level = _Key(spelling(term.name), term.column)
            self._words[level] = str(value)
            self._whole_terms.add(level)
        else:
            self._words[_Key(spelling(key))] = str(value)

    def _find(self, *keys: _Key) -> str | None:
        """Return the words of the first key that has any."""
        self._asked.update(keys)
        return next((self._words[key] for key in keys if key in self._words), None)

    def _free_keys(self, *names: str) -> list[_Key]:
        """Return keys for those of the `names` that no column has."""
        return [_Key(name) for name in names if name not in self._columns]

    def for_role(self, column: str | None, *roles: str) -> str | None:
        """Return the words that were given for a `column`, or for its role, such as "outcome"."""
        own = [] if column is None else [_Key(spelling(column))]
        return self._find(*own, *self._free_keys(*roles))

    def for_arm(self, treatment: str | None, arm: Label, *roles: str) -> str | None:
        """Return the words that were given for an arm of the column `treatment`, or for its role, such as "control"."""
        name = spelling(arm)
        own = [_Key(name, column) for column in (treatment, "treatment") if column is not None]
        return self._find(*own, *self._free_keys(name, *roles))

    def for_level(self, column: str | None, level: Label) -> str | None:
        """Return the words that were given for a level of a `column`."""
        name = spelling(level)
        own = [] if column is None else [_Key(name, column)]
        of_any_column = [] if name in self._arms else self._free_keys(name)
        return self._find(*own, *of_any_column)

    def for_value(self, column: str, value: Label) -> str | None:
        """Return the words that were given for a value of a covariate, unless that is a number."""
        return self.for_level(column, value) if self._kinds.get(column) in ("flag", "level") else None

    def column(self, name: str) -> str:
        """Return the words for a column, or else its name."""
        return self.for_role(name) or name

    def level(self, column: str | None, level: Label) -> str:
        """Return the words for a level, or else its label."""
        return self.for_level(column, level) or label_text(level)

    def order(self, column: str | None, levels: Sequence[Label]) -> list[int]:
        """Return the positions of a column's `levels` in the order of their words, if all but one have some.

        The one may be the rows without a value. It comes last. With fewer words, the levels stay as they are.
        """
        places = [self._places.get(_Key(spelling(level), column or ""), math.inf) for level in levels]
        positions = list(range(len(levels)))
        is_ordered = places.count(math.inf) <= 1 < len(places) - places.count(math.inf)
        return sorted(positions, key=places.__getitem__) if is_ordered else positions

    def with_name(self, name: str) -> str:
        """Return the words for a column and then its name, by which warnings and code know it."""
        words = self.column(name)
        return name if words == name else f"{words} ({name})"

    def level_term(self, column: str, level: Label) -> str:
        """Return the words for the rows that have a level, such as "City = Oslo"."""
        words = self.level(column, level)
        if _Key(spelling(level), column) in self._whole_terms:
            return words
        return f"{self.column(column)}{_EQUALS}{words}"

    def term(self, name: str) -> str:
        """Return the words for a term of a model: a column, "city = Oslo" or "age is missing"."""
        if self._kinds.get(name) == "flag" and self.for_level(name, 1):
            return self.level_term(name, 1)
        if name in self._columns or self.for_role(name):
            return self.column(name)
        if name.endswith(_IS_MISSING):
            return self.column(name.removesuffix(_IS_MISSING)) + _IS_MISSING
        readings = sorted(_as_levels(name), key=lambda term: term.column not in self._columns)
        return self.level_term(str(readings[0].column), readings[0].name) if readings else name

    def allow_levels_of(self, column: str) -> None:
        """Count all the words for levels of a `column` as used, where the result knows only one of its levels."""
        self._asked.update(key for key in self._words if key.column == column)

    def unmatched(self) -> list[Warning]:
        """Return a warning about the keys that named nothing, once the whole page has been written."""
        names = {str(key).lower(): str(key) for key in sorted(self._asked, key=str)}
        found = []
        for key in self._words:
            if key in self._asked:
                continue
            nearest = difflib.get_close_matches(str(key).lower(), names, n=1, cutoff=_LEAST_LIKENESS)
            hint = f" (the nearest is {names[nearest[0]]!r})" if nearest else ""
            found.append(f"{str(key)!r}{hint}")
        message = (
            f"labels has keys that match no column, level or arm of this study: {', '.join(found)}. Correct them, or "
            "leave them out. A column of numbers has levels only if it holds just 0 and 1, or defines subgroups."
        )
        return [DataWarning(message)] if found else []


def _as_levels(term: str) -> Iterator[_Key]:
    """Yield each way of reading `term` as "column = level". Either name may itself hold that sign."""
    for sign in re.finditer(_EQUALS, term):
        yield _Key(term[sign.end() :], term[: sign.start()])
