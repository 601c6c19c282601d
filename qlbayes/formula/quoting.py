"""Hide what a formula quotes, so that no parser ever sees a user's name or string."""

import ast
import keyword
import re
from dataclasses import dataclass

from qlbayes.errors import DataError

_QUOTED = re.compile(r"""`((?:\\`|[^`])+)`|('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")""")
_IN_EXPRESSIONS = {"True", "False", "None", "in", "not", "and", "or", "if", "else", "is", "for"}
_RESERVED_WORDS = "|".join(word for word in keyword.kwlist if word not in _IN_EXPRESSIONS)
_BARE_KEYWORD = re.compile(rf"(?<![\w.])(?:{_RESERVED_WORDS})(?![\w.])")
# A word with a dot that is no number and no function: one of R's names, such as temp.5m or .fitted.
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DOTTED = re.compile(rf"(?<![\w.])(?!(?:{_NUMBER}|\.)(?![\w.]))\w*\.[\w.]*(?![\w.(])")


@dataclass(frozen=True)
class Masked:
    """A formula with a plain word standing in for each odd name and each string."""

    text: str
    names: dict[str, str]  # by stand-in
    strings: dict[str, str]

    @classmethod
    def of(cls, formula: str) -> "Masked":
        prefix = "quoted"
        while prefix in formula:
            prefix += "x"
        stand_ins: dict[tuple[str, str], str] = {}

        def stand_in(kind: str, content: str) -> str:
            word = stand_ins.setdefault((kind, content), f"{prefix}{len(stand_ins)}")
            return f" {word} "

        def hide(match: re.Match[str]) -> str:
            if match[1] is None:
                return stand_in("string", _string(match[2]))
            return stand_in("name", match[1].replace("\\`", "`"))

        text = _QUOTED.sub(hide, formula)
        if re.search(r"""[`'"\\#]""", text):
            raise DataError(
                f"Cannot read the formula {formula!r}: it has a stray quote, backslash or #. "
                f"Put `backticks` round odd names."
            )
        text = _DOTTED.sub(
            lambda match: match[0] if _is_attribute(match[0]) else stand_in("name", match[0]), text
        )
        text = _BARE_KEYWORD.sub(lambda match: stand_in("name", match[0]), text)
        names, strings = (
            {word: content for (kind, content), word in stand_ins.items() if kind == wanted}
            for wanted in ("name", "string")
        )
        return cls(_with_plain_terms(" ".join(text.split()), names), names, strings)

    def restore(self, code: str) -> str:
        """A piece of `text` as the user would write it."""
        written = {word: _in_backticks(name) for word, name in self.names.items()}
        written |= {word: repr(string) for word, string in self.strings.items()}
        return re.sub(r"\w+", lambda match: written.get(match[0], match[0]), code)


def is_plain(name: str) -> bool:
    """Whether a name needs no backticks."""
    return name.isidentifier() and not keyword.iskeyword(name) and bool(re.fullmatch(r"\w+", name))


def backticked(name: str) -> str:
    """A column's name as it is written in a formula."""
    return name if is_plain(name) else _in_backticks(name)


def _is_attribute(name: str) -> bool:
    """Whether Python's parser takes a dotted name, as it does ``Sepal.Length``."""
    return all(is_plain(part) for part in name.split(".")) and "._" not in name


def _in_backticks(name: str) -> str:
    return "`" + name.replace("`", "\\`") + "`"


def _with_plain_terms(text: str, names: dict[str, str]) -> str:
    """Put back the plain names that are terms, so that `a` in backticks and a are one term."""
    pieces = []
    in_call: list[bool] = []  # for each open bracket
    for piece in re.findall(r"\w*\(|\w+|.", text):
        if piece.endswith(("(", "{")):
            in_call.append(piece != "(")
        elif piece in (")", "}"):
            del in_call[-1:]
        is_term = piece in names and is_plain(names[piece]) and not any(in_call)
        pieces.append(names[piece] if is_term else piece)
    return "".join(pieces)


def _string(literal: str) -> str:
    try:
        return ast.literal_eval(literal)
    except (SyntaxError, ValueError):
        raise DataError(f"Cannot read the string {literal} in the formula. Retype it.") from None
