"""Delimited text: its encoding and its delimiter."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from fitting.reader.cells import is_number
from fitting.reader.sheet import Sheet, check_size, collect, notice

# In order of preference. The last resort, a space, stands for any run of white space.
_DELIMITERS = ("\t", ";", "|", ",")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, with newlines for all line ends."""
    chosen = encoding or _marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is not known. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(f"The file is not valid {chosen} ({error}). Set --encoding.") from None
        text = _decode_code_page(data)
    if re.search(r"[\x00-\x08]", text[:65536]) or "\0" in text:
        raise ValueError("The file holds binary data. Save the table as CSV or xlsx, or set --encoding.")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _decode_code_page(data: bytes) -> str:
    """Digits are the same in all code pages, so a wrong guess can spoil names but no number."""
    lenient = data.decode(errors="replace")
    broken = lenient.count("\ufffd")
    if len(lenient) - len(lenient.encode("ascii", errors="ignore")) > 3 * broken:
        notice(f"The file is UTF-8 but for {broken} stray byte(s). If names look wrong, set --encoding.")
        return lenient
    encoding = "cp1252"
    # Detectors go astray on a few accents. Whole words outside ASCII mean another script.
    if words := re.findall(rb"[\xc0-\xff][\x80-\xff]{3,}|(?:[\x81-\x9f][\x40-\xfc]){2,}", data[:65536]):
        from charset_normalizer import from_bytes

        if guess := from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS).best():
            encoding = guess.encoding
    if b"\0" not in data:
        notice(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, set --encoding.")
    return data.decode(encoding, errors="replace")


def read_text(text: str, delimiter: str | None) -> Sheet:
    if text.lstrip()[:1] in ("{", "<") and re.match(
        r'\s*(\{\s*"|<[?!]?(xml|doctype|html|table))', text, re.I
    ):
        raise ValueError("The file holds JSON, XML or HTML, not a table. Save the table as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    head = [line for line in text[:200_000].split("\n", 200)[:200] if line.strip()]
    if delimiter is None:
        delimiter = _find_delimiter(head)
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"--delimiter must be one character, 'tab' or 'space', but is {delimiter!r}.")
    # Quoted text may hold delimiters too; then `collect` does the counting.
    if delimiter != " " and '"' not in text[len(text) // 2 :]:
        check_size(text.count(delimiter) + text.count("\n") - text.count("\n\n"), 1)
    return collect(_checked_rows(text, delimiter), delimiter)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        return ([a or b for a, b in _WORD.findall(line.removeprefix("# "))] for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _find_delimiter(lines: list[str]) -> str:
    scores = {delimiter: _score(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    # Spaces also occur inside names, dates and numbers, so they must win clearly.
    if (best == "," or not scores[best]) and _score(lines, " ") > 1.5 * scores[best]:
        return " "
    return best if scores[best] else next((d for d in _DELIMITERS if d in "".join(lines)), ",")


def _score(lines: list[str], delimiter: str) -> int:
    """How many digits this delimiter leaves in rows of numbers."""
    try:
        rows = [row for row in _split(lines, delimiter) if len(row) > 1]
    except csv.Error:
        return 0
    cells = itertools.chain.from_iterable(rows)
    return sum(sum(map(str.isdecimal, cell)) for cell in cells if is_number(cell) and cell[-1] != ",")


def _checked_rows(text: str, delimiter: str) -> Iterator[list[str]]:
    """Rows, unless a quotation mark that is never closed has swallowed some of them."""
    # Bytes, because StringIO would hold four of them for each character.
    rows = _split(io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8"), delimiter)
    has_quotes, index, width = '"' in text, 0, 2
    try:
        for index, row in enumerate(rows, 1):
            if has_quotes and "\n" in "".join(row) and _swallows_rows(row, delimiter, width):
                raise ValueError(f"Row {index} opens a quotation mark and does not close it. Remove it.")
            width = max(len(row), 2)
            yield row
    except csv.Error as error:
        raise ValueError(f"Row {index + 1} cannot be read ({error}). Check its quotation marks.") from None


def _swallows_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell of several lines holds rows of data. A name may have one such line, as in EUR 1,000."""

    def is_data(line: str) -> bool:
        parts = line.split(delimiter)
        return len(parts) >= width and any(map(is_number, parts))

    cells = [list(map(is_data, cell.split("\n"))) for cell in row]
    may_be_names = not any(map(is_number, row))
    return any(any(lines[1:]) and (lines[0] or sum(lines) > may_be_names) for lines in cells)
