"""What one cell says: a number in either decimal convention, a date, a gap or text."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_BLOCK = 4096
_NINES = bytes.maketrans(b"012345678", b"9" * 9)
_POINTS = bytes.maketrans(b",", b".")
CURRENCY_CODES = (
    "EUR|USD|GBP|CHF|JPY|CNY|RMB|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|INR|BRL|MXN|ZAR|HKD|SGD|KRW|TRY|RUB"
)
_CURRENCY = re.compile(
    rf"[A-Z]{{0,2}}\$|[¢-¥₠-₿฿円元]|{CURRENCY_CODES}|[Ee]uros?|kr\.?|zł|Kč|Ft|S?Fr\.|Rs\.?|руб\.?"
)
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}
    | {"￥": "¥", "￡": "£"}
)
# With an exponent, a mark cannot separate thousands.
_SCIENTIFIC = re.compile(r"(?:\d+(?:[.,]\d*)?|[.,]\d+)[eE][+-]?\d+")
_PLAIN = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*{lakhs})"
        rf"(?:[{mark}](?P<fraction>\d*|-{{1,2}}))?"
    )
    for mark, other, lakhs in [(".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", "")]
}
_MISSING = re.compile(
    r"|[-–—.?]+|n\.?/?a\.?|<na>|[+-]?nan|nat|null|none|nil|missing|k\.\s?a\."
    r"|#[\w/]+[!?]?|#+|[+-]?(inf|infinity|∞)",
    re.IGNORECASE,
)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}[-/]\d{{1,4}}|\d{{1,2}}[-/]\d{{4}}|\d{{4}}\W?[qhm]\d\d?"
    rf"|(\d{{1,2}}\W{{0,2}})?{_MONTH}[\W\d]*|\d\d?:\d\d(:\d\d)?)([ t]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(
    r"[^\w\s#]{0,2}\s?\d[\d.,' ]*\s?"
    r"((?i:k|m|mn|mm|mio|mill?ions?|bn?|mrd|tsd)\.?\s?\W?|[A-Z]{3}|[^\x00-\x7f]{1,2})?"
    r"|\D{0,6}\d[\d,' ]*[.,]\d+\D{0,6}"
)


def without_currency(text: str) -> str:
    """The text without its currency, unless that stands between digits as in 12€50."""
    if match := _CURRENCY.search(text):
        before, after = text[: match.start()], text[match.end() :]
        if not (re.search(r"\d", before) and re.search(r"\d", after)):
            text = before + after
    return text.strip()


def number(cell: str, mark: str) -> float:
    """The finite value of a cell such as "€ 1.234,50", "(1,200)" or "5 %", or else NaN."""
    if cell.isdecimal() and len(cell) < 300:
        return float(cell)
    text = cell if cell.isascii() else cell.translate(_SPELLINGS)
    text = without_currency(text)
    sign, percent = "", text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if text.startswith("(") and text.endswith(")"):
        sign, text = "-", text[1:-1].strip()
    elif text.startswith(("-", "+")):
        sign, text = text[0], text[1:].lstrip()
    elif text.endswith("-") and text[-2:-1].isdecimal():
        sign, text = "-", text[:-1]
    if match := _PLAIN[mark].fullmatch(text):
        whole, fraction = re.sub(r"\D", "", match["whole"]), (match["fraction"] or "").strip("-")
        if not whole and not fraction:
            return math.nan
        value = float(f"{sign}{whole}.{fraction}{'e-2' * percent}")
    elif _SCIENTIFIC.fullmatch(text):
        value = float(sign + text.replace(",", ".")) / (100 if percent else 1)
    else:
        return math.nan
    return value if math.isfinite(value) else math.nan


def numbers(cells: np.ndarray, mark: str) -> tuple[np.ndarray, set[str]]:
    """`number` for a whole column, and the currencies found beside its numbers."""
    values = np.empty(len(cells))
    found: set[str] = set()
    for start in range(0, len(cells), _BLOCK):
        block = cells[start : start + _BLOCK].tolist()
        data = "\0".join(block).encode()
        # A block has few shapes, such as "€9,999.99". If they read alike with and without their
        # ornaments, so do the cells, and no cell needs a pattern match of its own.
        shapes = [shape.decode() for shape in set(data.translate(_NINES).split(b"\0"))]
        readings = [number(shape, mark) for shape in shapes]
        found |= _currencies(shape for shape, x in zip(shapes, readings, strict=True) if not math.isnan(x))
        if readings == _bare("\0".join(shapes).encode(), mark) and not _has_zero_thousands(data, mark):
            values[start : start + _BLOCK] = _bare(data, mark)
        else:
            values[start : start + _BLOCK] = [number(cell, mark) for cell in block]
    return np.where(np.isfinite(values), values, np.nan), found


def _bare(data: bytes, mark: str) -> list[float] | None:
    """The cells read from their digits, signs, exponents and decimal mark alone."""
    ornaments = bytes(set(range(1, 256)) - set(b"0123456789-e" + mark.encode()))
    try:
        return list(map(float, data.translate(_POINTS, ornaments).split(b"\0")))
    except ValueError:
        return None


def _has_zero_thousands(data: bytes, mark: str) -> bool:
    """0,125 has the shape of 9,999, but its comma cannot separate thousands."""
    other = b"," if mark == "." else b"."
    return other in data and re.search(rb"(?<![\d.,])0\d*[" + other + b"]", data) is not None


def are_numbers(cells: np.ndarray) -> np.ndarray:
    """`is_number` for a whole column, judged once for each shape."""
    shapes = "\0".join(cells.tolist()).encode().translate(_NINES).split(b"\0")[: len(cells)]
    # An exponent of nines would overflow.
    verdicts = {shape: is_number(shape.decode().replace("9", "1")) for shape in set(shapes)}
    return np.fromiter(map(verdicts.__getitem__, shapes), bool, len(cells))


def rounding_unit(values: np.ndarray) -> float:
    """The last decimal place in use."""
    sample = values[np.isfinite(values)][:1000]
    places = (k for k in range(10) if np.allclose(sample, np.round(sample, k), rtol=1e-13, atol=0))
    return 10.0 ** -next(places, 10)


def is_number(cell: str) -> bool:
    return not (math.isnan(number(cell, ".")) and math.isnan(number(cell, ",")))


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not is_number(cell)


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def is_quantity(cell: str) -> bool:
    """Whether a cell is meant as an amount, even if it cannot be read as one: "1.2m", "<500"."""
    return is_number(cell) or (_QUANTITY.fullmatch(cell) is not None and not is_date(cell))


def _currencies(cells: Iterable[str]) -> set[str]:
    """The currencies named in the cells, with a sign and its code counted as one."""
    same = {"EUR": "€", "EURO": "€", "EUROS": "€", "USD": "$", "US$": "$", "GBP": "£", "JPY": "¥"}
    found = _CURRENCY.findall(unicodedata.normalize("NFKC", "\n".join(cells)))
    return {same.get(name.upper(), name.rstrip(".")) for name in set(found)}
