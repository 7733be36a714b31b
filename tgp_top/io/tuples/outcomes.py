"""What a table says of each tuple: a label or a value, and a weight."""

import operator
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from tgp_top.io.messages import count, show, show_all
from tgp_top.io.options import NONE, ColumnName, Roles, split_threshold
from tgp_top.io.tables.cells import is_fraction, is_null, is_number, is_time, name_key, names_ids
from tgp_top.io.tables.columns import Columns
from tgp_top.io.tables.labelled_matrix import ROW_NAMES
from tgp_top.io.tables.table import Table
from tgp_top.io.tuples.found import Outcomes

LABELS = ("label", "labels", "y")
_TRUE = (
    "true t yes y active positive pos + hit binder binding binds bound interacts interacting"
    " interaction present like liked success pass passed wahr ja vrai oui verdadero si sí"
)
_FALSE = (
    "false f no n inactive negative neg - miss decoy unbound absent dislike disliked failure fail"
    " failed falsch nein faux non falso"
)
_WORDS = dict.fromkeys(_TRUE.split(), 1.0) | dict.fromkeys(_FALSE.split(), 0.0)
_UNDECIDED = ("inconclusive", "unspecified", "unknown", "untested", "nottested", "undetermined")
_NEGATION = re.compile(r"(?:non|not|no|in|un)[ _-]?(?=\w{3})")
_OUTCOMES = re.compile(r".*(outcome|result|activity|active|label)")
# Over true and false, these name an outcome too.
_VERDICTS = re.compile(
    r"class|sign|score|target|response|.*truth|link(ed)?|edge|click(ed)?|relevant"
)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"=": operator.eq, "!=": operator.ne}
_FEW = 4  # A column of no more distinct words may be an outcome.


def _label(word: str, others: Collection[str] = ()) -> float | None:
    """1 or 0, NaN for no answer, and None for what is no label. `others` are the column's words."""
    word = word.casefold()
    if re.fullmatch(r"[+\-\u2212]?[01]([.,]0*)?(e[+-]?0+)?", word):
        return float(word.lstrip("+")[0] == "1")
    if word in _WORDS and (word != "-" or "+" in others):
        return _WORDS[word]
    if is_null(word) or name_key(word) in _UNDECIDED:
        return np.nan
    found = _NEGATION.match(word)
    if found and (word[found.end() :] in others or _WORDS.get(word[found.end() :])):
        return 0.0
    negated = (other[found.end() :] for other in others if (found := _NEGATION.match(other)))
    return 1.0 if word in negated else None


def is_label(word: str) -> bool:
    return _label(word) in (0, 1)


def _labels(words: Sequence[str]) -> list[float | None]:
    folded = {word.casefold() for word in words[: 5 * _FEW]}
    found = [_label(word, folded) for word in words]
    # Beside 0 and 1, -1 may mean false or unknown.
    signs = {
        word[0] in "-\u2212"
        for word, x in zip(words, found, strict=True)
        if x == 0 and is_number(word)
    }
    return [
        None if len(signs) > 1 and x == 0 and word[0] != "0" else x
        for word, x in zip(words, found, strict=True)
    ]


def passes_threshold(values: np.ndarray, threshold: str) -> np.ndarray:
    sign, bar = split_threshold(threshold)
    return _COMPARE[sign](values, bar)


@dataclass
class OutcomeColumns:
    """Finds the columns in three steps: those stated, those of numbers, and then the rest."""

    table: Table
    header: bool
    roles: Roles
    columns: dict[str, int] = field(default_factory=dict)  # by role
    #: Columns of numbers that were given no role.
    measured: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        roles = self.roles
        table = self.table
        self.threshold = roles.threshold
        stated = {"labels": roles.labels, "values": roles.values, "weights": roles.weights}
        self.columns = {r: table.find(x, r) for r, x in stated.items() if x not in (None, NONE)}
        conventions = roles.conventions
        free = roles.labels is None and roles.values is None
        alike = self.header or conventions.get("width") == len(table.columns)
        for role, given in stated.items():
            name = conventions.get(role) if alike and given is None else None
            if name is None or not (free or role == "weights"):
                continue
            if self.header and (found := table.headed(name)):
                self.columns[role] = found[0]
            elif not self.header and isinstance(name, int):
                self.columns[role] = table.find(name, role)
        for role in ("labels", "values"):
            if role in self.columns and role in conventions and self.threshold is None:
                self.threshold = conventions.get("threshold")

    def _name(self, column: int) -> str:
        return self.table.first[column] if self.header else ""

    def _title(self, column: int) -> str:
        return self.table.name(column, self.header)

    def look_at(self, spare: Sequence[int]) -> list[int]:
        """Sorts the columns that hold no ids. Returns those to parse as numbers."""
        self.explained = set(self.columns.values())
        self._worded = []
        table = self.table
        for column in (c for c in spare if c not in self.columns.values()):
            name = self._name(column)
            cells = [x for x in table.sample(column) if not is_null(x)]
            numbers = table.mostly(column, lambda x: is_number(x.lstrip("<>=~ ")) or is_null(x))
            unnamed = name_key(name) in (*ROW_NAMES, "id") or name_key(name).startswith("unnamed")
            keys = unnamed and (table.counts_up(column) or (self.header and not name))
            if name_key(name) in LABELS or (
                len(set(map(str.casefold, cells))) <= _FEW
                and not (self.header and not name)
                and not (is_time(name, cells) and not all(map(is_label, cells)))
                and (not numbers or 2 * sum(map(is_label, cells)) >= len(cells))
            ):
                self._worded.append(column)
            elif keys or names_ids(name) or is_time(name, cells):
                self.explained.add(column)
            elif numbers:
                self.measured.append(column)
        if self.threshold is not None and not self.columns.keys() & {"labels", "values"}:
            worded = isinstance(split_threshold(self.threshold)[1], str)
            role, choices = ("labels", self._worded) if worded else ("values", self.measured)
            if len(choices) != 1:
                raise table.error("the threshold needs a column to apply to", option=role)
            self.columns[role] = choices.pop()
        if self.threshold is not None and not isinstance(split_threshold(self.threshold)[1], str):
            self.columns = {"values" if r == "labels" else r: c for r, c in self.columns.items()}
        elif self.threshold is not None:
            self.columns = {"labels" if r == "values" else r: c for r, c in self.columns.items()}
        return [self.columns[role] for role in ("values", "weights") if role in self.columns]

    def read(self, parsed: Columns) -> Outcomes:
        if not self.columns.keys() & {"labels", "values"} and self.roles.labels != NONE:
            self._find_labels(parsed)
        self.explained |= {*self._worded} if self.roles.labels == NONE else set()
        labels = values = weights = sides = None
        if "labels" in self.columns:
            labels = self._read_labels(parsed, self.columns["labels"])
        if "values" in self.columns:
            values = parsed.numbers[:, 0]
            sides = None if parsed.sides is None else parsed.sides[:, 0]
        if "weights" in self.columns:
            weights = parsed.numbers[:, parsed.numeric.index(self.columns["weights"])]
            good = weights >= 0
            if not good.all():
                fault = "is no weight, which must be a number from 0 up"
                raise parsed.error(int(good.argmin()), self.columns["weights"], fault, "weights")
        if (
            labels is None
            and values is None
            and NONE not in (self.roles.values, self.roles.weights)
        ):
            # Columns that are 0 throughout say least.
            ranked = sorted(self.measured, key=lambda c: {*self.table.sample(c)} == {"0"})
            for column in ranked[:3] if "weights" not in self.columns else ():
                self.table.warn(
                    f"every row counts as true, whatever the numbers in {self._title(column)}."
                    " To use them, pass --value, with --threshold if they decide what is true,"
                    " or --weight; --value none says to ignore them"
                )
        return Outcomes(labels, values, weights, sides)

    def _names_outcome(self, column: int, if_unnamed: bool = False) -> bool:
        key = name_key(self._name(column)).removeprefix("is").removeprefix("has")
        if not key:
            return if_unnamed
        return bool(
            _OUTCOMES.fullmatch(key) or _VERDICTS.fullmatch(key) or (key[2:] and _WORDS.get(key))
        )

    def _find_labels(self, parsed: Columns) -> None:
        """A column headed as labels, or else the only one that tells true rows from false ones."""
        named = [c for c in self._worded if name_key(self._name(c)) in LABELS]
        if named:
            self.columns["labels"] = named[0]
            return
        telling = list[int]()
        ambiguous = list[int]()
        is_new = len(self.table.columns) > self.roles.conventions.get(
            "width", len(self.table.columns)
        )
        for column in self._worded:
            words, codes = parsed.words(column)
            found = _labels(words)
            usable = np.array([x is not None for x in found])[codes].mean()
            varies = len({word.casefold() for word in words if not is_null(word)}) > 1
            odd = [word for word, x in zip(words, found, strict=True) if x is None]
            # Beside many zeros, a few other numbers are measurements.
            sparse = (
                odd and all(map(is_number, odd)) and (1 not in found or any(map(is_fraction, odd)))
            )
            fits = usable >= 0.5 and (not odd or (len(words) <= _FEW + 1 and not sparse))
            # A lone outcome that says "false" throughout must not make every row true.
            lone = len(self._worded + self.measured) == 1 and self._names_outcome(column, is_new)
            if 0 in found and fits and (1 in found or odd or lone):
                telling.append(column)
            elif (varies or 0 in found) and self.table.mostly(column, is_number):
                self.measured.append(column)
            elif 0 in found or (varies and len(words) <= _FEW):
                ambiguous.append(column)
            self.explained |= set() if odd else {column}
        named = [column for column in telling if self._names_outcome(column)]
        choices = named or telling
        if len(choices) > 1:
            both = " and ".join(map(self._title, choices[:2]))
            cause = f"{both} may both be the labels"
            raise self.table.top_error(cause, "labels")
        if choices:
            self.columns["labels"] = choices[0]
        if choices and not named and not self.roles.conventions.get("labels"):
            note = f"took {self._title(choices[0])} for the labels, so some rows count as false"
            self.table.warn(f"{note}; --label names the labels, and --label none ignores it")
        for column in ambiguous if not telling else ():
            words = parsed.words(column)[0]
            said = f"{self._title(column)}, which holds {show_all(words)}"
            varies = len({word.casefold() for word in words if not is_null(word)}) > 1
            if varies and (
                _OUTCOMES.fullmatch(name_key(self._name(column))) or 0 in _labels(words)
            ):
                cause = f"{said}, may say which rows are true; --threshold =WORD names that word"
                raise self.table.error(cause, option="labels")
            self.table.warn(
                f"every row counts as true, whatever {said}. If that says which are, pass"
                " --label and --threshold =WORD; --label none says to ignore it"
            )

    def _read_labels(self, parsed: Columns, column: int) -> np.ndarray:
        words, codes = parsed.words(column)
        if self.threshold is not None:
            folded = np.array([word.casefold() for word in words], dtype=object)
            blank = np.array([is_null(word) for word in words])
            passes = passes_threshold(folded, self.threshold.casefold())
            return np.where(blank, np.nan, passes)[codes]
        found = _labels(words)
        if None in found:
            number = int(np.array([x is None for x in found])[codes].argmax())
            fault = "is not a label of 0 or 1, nor a word for one; --threshold says what is true"
            raise parsed.error(number, column, fault, "labels")
        if not all(is_number(word) for word, x in zip(words, found, strict=True) if x in (0, 1)):
            sides = (
                show_all([w for w, x in zip(words, found, strict=True) if x == y]) for y in (1, 0)
            )
            self.table.notes.append(
                "read {} as true, and {} as false".format(*(x or "nothing" for x in sides))
            )
        return np.array(found, dtype=float)[codes]

    def layout(self) -> list[str]:
        return [f"{role} in {self._title(column)}" for role, column in self.columns.items()]

    def convention(self, column: int) -> ColumnName:
        return self._name(column) or column + 1


def settle_bounds(table: Table, outcomes: Outcomes, threshold: str | None) -> Outcomes:
    """A value such as ">10" counts as 10, or as unmeasured if that leaves the threshold open."""
    values = outcomes.values
    sides = outcomes.sides
    if values is None or sides is None or not sides.any():
        return outcomes
    bounds = count(int(np.count_nonzero(sides)), "value")
    if threshold is None:
        table.warn(f"read {bounds} such as {show('>10')} as the number alone")
        return outcomes
    far = np.where(sides == 0, values, np.copysign(np.inf, sides))
    near = np.nextafter(values, far)
    table.notes.append(f"{bounds} with < or >, which count where they settle the threshold")
    settled = passes_threshold(near, threshold) == passes_threshold(far, threshold)
    return outcomes._replace(values=np.where(settled, near, np.nan))
