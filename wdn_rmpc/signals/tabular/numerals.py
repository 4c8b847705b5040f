"""Read a column of numbers, whichever marks it uses for decimals and thousands."""

import re

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.tabular.column import Column

_MONEY = r"(?:[€$£¢]|kr\.?|zł|ct|p|øre|öre|EUR|GBP|USD|DKK|NOK|SEK|CHF|PLN)(?:/[kM]Wh)?"
_NUMBER = re.compile(
    rf"(?P<before>[-+(]?) ?(?:{_MONEY} ?)?(?P<sign>-?)(?P<digits>[.,]?\d[\d.,' ]*?)(?P<power>[eE][-+]?\d+)?"
    rf"(?: ?{_MONEY})?(?P<after>[-)]?)"
)
_PLAIN = str.maketrans("−–’", "--'")
_GROUP_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_SPELLING = {
    ".": re.compile(r"\d*\.?\d*|[1-9]\d{0,2}[,' ]\d{3}(?:(?:[,' ]\d{3})*\.\d*)?"),
    ",": re.compile(r"\d*,?\d*|[1-9]\d{0,2}[.' ]\d{3}(?:(?:[.' ]\d{3})*,\d*)?"),
}


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.translate(_PLAIN)) is not None


def read_numbers(column: Column, separator: str, usual_mark: str = "") -> Array:
    """The column's values. A cell without a digit is a gap (NaN); a garbled number is refused.

    `usual_mark` is the decimal mark of the rest of the file, if that is known.
    """
    matches = [_NUMBER.fullmatch(cell.translate(_PLAIN)) for cell in column.cells]
    mark = decimal_mark(column, [match["digits"] if match else "" for match in matches], separator, usual_mark)
    unmark = str.maketrans(mark, ".", "' " + ("," if mark == "." else "."))
    values = np.full(len(matches), np.nan)
    for i, match in enumerate(matches):
        if match and _SPELLING[mark].fullmatch(match["digits"]):
            value = float(match["digits"].translate(unmark) + (match["power"] or ""))
            if value > 1e9:
                raise column.fault(i, "is far too large. Correct it or empty the cell.")
            negative = match["before"] in ("-", "(") or match["sign"] or match["after"] == "-"
            values[i] = -value if negative else value
        elif re.search(r"\d", column.cells[i]) and not column.cells[i].startswith("#"):  # as in #DIV/0!
            raise column.fault(
                i,
                f"is not a number with '{mark}' for decimals, as the others are. "
                "Correct it, or download the file again if a spreadsheet has changed it.",
            )
    return values


def decimal_mark(column: Column, numbers: list[str], separator: str, usual_mark: str = "") -> str:
    """The mark that most cells prove to be decimal. 1.234 proves nothing."""
    votes = {".": 0, ",": 0}
    unclear = []
    for i, digits in enumerate(numbers):
        if _GROUP_OR_DECIMALS.fullmatch(digits):
            unclear.append(i)
        elif (last := max(digits.rfind("."), digits.rfind(","))) >= 0 and digits.count(digits[last]) == 1:
            votes[digits[last]] += 1
    if any(votes.values()) or not unclear:
        return max(votes, key=votes.__getitem__)
    if usual_mark:
        return usual_mark
    marks = {numbers[i][-4] for i in unclear}
    # 987 beside 1,023 hints at thousands, and so does a mark that is unusual for the file's separator.
    hundreds = any(len(digits) == 3 for digits in numbers)
    if marks == {"."} and not (hundreds and separator != ","):
        return "."
    if marks == {","} and (separator == ";" or (separator != "," and not hundreds)):
        return ","
    raise column.fault(
        unclear[0],
        "could have decimals or thousands, and no other row tells which. "
        "Save the numbers without thousands separators, and with two or four decimals.",
    )
