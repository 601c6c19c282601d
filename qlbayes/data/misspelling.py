"""Whether two names of areas look like spellings of one."""

import re
import unicodedata
from collections.abc import Iterable
from difflib import SequenceMatcher
from itertools import pairwise
from typing import NamedTuple

from qlbayes.data.values import fold

SHORTEST_MISSPELT = 4  # letters; shorter names, such as codes of states, often differ by one
ALIKE = 0.8  # the share of letters in common: two slips in a name of ten letters
CODES_SHARE = 0.5  # of names that are one slip from the next; far fewer names of places are


class Name(NamedTuple):
    """A name without its case, accents, punctuation or leading zeros."""

    numbers: tuple[str, ...]  # which must agree: "ward 12" is no misspelling of "ward 13"
    letters: str
    words: frozenset[str]

    @classmethod
    def of(cls, text: str) -> "Name":
        """A lone last letter, as in "ward A" or "wardA", counts as a number."""
        text = fold(re.sub(r"(?<=[a-z])(?=[A-Z]$)", " ", text))
        parts = unicodedata.normalize("NFKD", text)
        plain = "".join(part for part in parts if not unicodedata.combining(part))
        words = re.findall(r"[^\W\d_]+", plain)
        numbers = [str(int(digits)) for digits in re.findall(r"\d+", plain)]
        if len(words) > 1 and len(words[-1]) == 1:
            numbers.append(words.pop())
        return cls(tuple(numbers), "".join(words), frozenset(words))

    def equals(self, other: "Name") -> bool:
        return (self.numbers, self.letters) == (other.numbers, other.letters)

    def within_a_slip(self, other: "Name") -> bool:
        """Whether at most one letter is added, dropped or changed, or two adjacent ones swapped."""
        first, second = self.letters, other.letters
        if self.numbers != other.numbers or abs(len(first) - len(second)) > 1:
            return False
        if max(len(first), len(second)) < SHORTEST_MISSPELT:
            return first == second
        while first and second and first[0] == second[0]:
            first, second = first[1:], second[1:]
        while first and second and first[-1] == second[-1]:
            first, second = first[:-1], second[:-1]
        return max(len(first), len(second)) <= 1 or (len(first) == 2 and first == second[::-1])

    def resembles(self, other: "Name") -> bool:
        """Whether most letters agree, or one has all the other's words, as "Dundee City" has."""
        if self.numbers != other.numbers or not (self.words and other.words):
            return False
        nested = self.words <= other.words or other.words <= self.words
        return nested or SequenceMatcher(None, self.letters, other.letters).ratio() >= ALIKE


def are_codes(names: Iterable[Name]) -> bool:
    """Whether the names run in series, as AAFA and AAFB do, so that one letter is no slip."""
    in_order = sorted(names, key=lambda name: (name.numbers, name.letters))
    close = sum(first.within_a_slip(second) for first, second in pairwise(in_order))
    return close > CODES_SHARE * len(in_order)
