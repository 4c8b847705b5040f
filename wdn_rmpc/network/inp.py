"""An .inp file as lines of text. We edit the user's own text, as a round trip through a parser loses detail."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

_TOKEN = re.compile(r'"([^"]*)"?|([^ \t]+)')


@dataclass(frozen=True)
class Line:
    section: str  # the first four letters, upper case; "" before the first header
    text: str
    number: int = 0  # in the user's file; 0 for a line of ours

    @cached_property
    def tokens(self) -> list[str]:
        """The words before any comment, unquoted. A header has none."""
        if self.is_header:
            return []
        return [quoted or bare for quoted, bare in _TOKEN.findall(self.text.partition(";")[0])]

    @property
    def is_header(self) -> bool:
        return self.text.lstrip().startswith("[")

    def word(self, position: int) -> str:
        """A token in upper case, or "" where the line has none."""
        return self.tokens[position].upper() if -len(self.tokens) <= position < len(self.tokens) else ""

    def starts(self, *keywords: str) -> bool:
        """Whether the line opens with these keywords, which EPANET matches by their first letters."""
        return all(self.word(i).startswith(keyword) for i, keyword in enumerate(keywords))

    def after(self, keyword: str) -> int:
        """Where a pump's line gives the value of a keyword, or 0."""
        return next((i + 1 for i in range(3, len(self.tokens) - 1, 2) if self.word(i).startswith(keyword)), 0)

    def with_token(self, position: int, value: object) -> "Line":
        """The layout and the comment stay. A position just past the last token adds one."""
        data = self.text.partition(";")[0]
        if '"' in data or " " in str(value):
            return replace(self, text=row(*self.tokens[:position], value, *self.tokens[position + 1 :]))
        spans, word = [match.span() for match in _TOKEN.finditer(data)], row(value)
        if position == len(spans):
            return replace(self, text=self.text[: spans[-1][1]] + word + self.text[spans[-1][1] :])
        first, last = spans[position]
        return replace(self, text=self.text[:first] + word[1:] + self.text[last:])


def row(*values: object) -> str:
    """One line of an .inp file."""
    words = [f"{value:.10g}" if isinstance(value, float) else str(value) for value in values]
    if not any(" " in word for word in words):
        return " " + " ".join(words)
    # EPANET 2.2 reads past the end of a line with a quoted ID; blanks in a comment absorb that.
    return " " + " ".join(f'"{word}"' if " " in word else word for word in words) + " ;" + " " * 100


@dataclass(frozen=True)
class Inp:
    name: str
    lines: tuple[Line, ...]

    @classmethod
    def parse(cls, name: str, text: str) -> "Inp":
        lines, section = [], ""
        for number, content in enumerate(text.split("\n"), start=1):
            if content.lstrip().startswith("["):
                section = content.lstrip()[1:5].upper()
                if section == "END]":
                    break
            lines.append(Line(section, content, number))
        return cls(name, tuple(lines))

    def rows(self, *sections: str) -> list[Line]:
        """The lines with data in these sections."""
        keys = {section[:4] for section in sections}
        return [line for line in self.lines if line.section in keys and line.tokens]

    def edit(self, section: str, change: Callable[[Line], Line | None]) -> "Inp":
        """Rewrite each data line of a section; None drops the line."""
        lines = (change(line) if line.section == section[:4] and line.tokens else line for line in self.lines)
        return Inp(self.name, tuple(line for line in lines if line is not None))

    def drop(self, section: str, where: Callable[[Line], bool] = lambda line: True) -> "Inp":
        return self.edit(section, lambda line: None if where(line) else line)

    def add(self, section: str, texts: Iterable[str]) -> "Inp":
        """Add lines at the end of a section, which is created if the file lacks it."""
        key = section[:4]
        new = [Line(key, text) for text in texts]
        ends = [i + 1 for i, line in enumerate(self.lines) if line.section == key and line.text.strip()]
        if ends:
            return Inp(self.name, (*self.lines[: ends[-1]], *new, *self.lines[ends[-1] :]))
        return Inp(self.name, (*self.lines, Line(key, f"[{section}]"), *new, Line(key, "")))

    def where(self, line: Line) -> str:
        return f"{self.name}, line {line.number}" if line.number else self.name

    @property
    def text(self) -> str:
        return "\n".join(line.text for line in self.lines) + "\n[END]\n"
