"""The words of a BIF file. Labels may hold almost anything, so it is cut into statements, and not into tokens."""

import re

from jspn.errors import FormatError
from jspn.formats.text import Source

QUOTED = r'"[^"\n]*+"'
# A comment may touch the word before it. Only the slashes within an address, as in http://a, do not start one.
COMMENT = r"(?!(?<=:)//\w)//[^\n]*+|/\*.*?\*/"
BLANK = re.compile(r"(?:\s++|//[^\n]*+|/\*.*?\*/)*+", re.S)
STATEMENT = re.compile(rf'(?:[^;{{}}"/]++|{QUOTED}|{COMMENT}|/(?!\*)|")*+', re.S)
PROPERTY = re.compile(r'property(?=[\s"])((?:[^;"]++|"[^"]*+")*+);')
QUOTED_OR_COMMENT = re.compile(rf"({QUOTED})|{COMMENT}", re.S)


class Scanner:
    """It keeps the line of its source at the start of what it gave last."""

    def __init__(self, source: Source) -> None:
        self.source, self.text, self.position, self.counted = source, source.text, 0, 0
        source.line = 1

    def at_end(self) -> bool:
        self._skip_blanks()
        return self.position == len(self.text)

    def properties(self) -> list[str]:
        """Any that stand here."""
        found = []
        while not self.at_end() and (match := PROPERTY.match(self.text, self.position)):
            found.append(match[1].strip())
            self.position = match.end()
        return found

    def statement(self, ends: str) -> tuple[str, str]:
        """The text up to the next semicolon or brace, without comments, and that mark, which must be among ``ends``."""
        self._skip_blanks()
        text = self._take(STATEMENT)
        mark, self.position = self.text[self.position : self.position + 1], self.position + 1
        if not mark:
            raise self.source.error("the file ends here too soon; is it truncated?")
        if mark not in ends:
            found = "a comment that never ends" if mark == "/" else repr(mark)
            raise self.source.error(f"expected {' or '.join(map(repr, ends))} after {text[:40]!r}, but found {found}")
        return (QUOTED_OR_COMMENT.sub(lambda match: match[1] or " ", text) if "/" in text else text).strip(), mark

    def skip(self, mark: str) -> None:
        self._skip_blanks()
        self.position += self.text.startswith(mark, self.position)

    def unexpected(self, text: str, wanted: str) -> FormatError:
        return self.source.error(f"expected {wanted}, but found {text[:60]!r}")

    def _take(self, pattern: re.Pattern[str]) -> str:
        match = pattern.match(self.text, self.position)
        assert match is not None  # both patterns match the empty text
        self.position = match.end()
        return match[0]

    def _skip_blanks(self) -> None:
        self._take(BLANK)
        if self.position < len(self.text):
            self.source.line += self.text.count("\n", self.counted, self.position)
            self.counted = self.position


def words(text: str, count: int | None = None) -> list[str]:
    """A list of names or labels, which may be quoted. Without a comma spaces part them, unless ``count`` is 1."""
    if "," in re.sub(QUOTED, "", text) or count == 1:
        found = re.findall(rf"(?:\A|,)((?:{QUOTED}|[^,])*+)", text)
    else:
        found = re.findall(rf"{QUOTED}|\S+", text)
    return [unquoted(word) for word in found]


def unquoted(word: str) -> str:
    word = word.strip()
    return word[1:-1] if re.fullmatch(QUOTED, word) else word
