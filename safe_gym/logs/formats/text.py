"""Delimited text, as spreadsheets and loggers save it."""

import csv
import re
from collections.abc import Iterator
from itertools import compress, islice

import numpy as np

from ...errors import SafeGymError
from .cells import numbers
from .columns import Wanted
from .spreadsheet import TOP_ROWS, Body, Header, Row, find_header
from .table import Progress, Table

_DELIMITERS = ",;\t| "
_BLOCK = 1 << 18
_ROWS_TO_COMPARE = 20
_HALF_A_NUMBER = re.compile(r"(?<=\d)[eE][+-]?\Z|(?<=[,;\t| ])(?:\+|[+-]?\.)\Z")
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?: +(?:\[[^\]]*\]|\((?:[^()]|\([^()]*\))*\)))?')


def read_text(text: str, wanted: Wanted, progress: Progress) -> Table:
    if stub := _HALF_A_NUMBER.search(text[-3:]):
        text = text[: -len(stub[0])]
    try:
        blocks = _blocks(text)
        top = next(blocks, "")
        delimiter, header = _find_header(top, wanted)
        body, done = Body(header), len(top)
        body.add_rows(islice(_rows(top, delimiter), header.end, None))
        for block in blocks:
            if not body.add_plain(block, delimiter):
                body.add_rows(_rows(block, delimiter))
            done += len(block)
            progress(done / len(text))
        table = body.table()
        if not text.endswith("\n"):
            _doubt_last_row(table, header, text[-_BLOCK:], delimiter)
        table.is_cut[-1] |= stub is not None
    except csv.Error as error:
        raise SafeGymError(f"not a CSV file: {error}") from None
    return table


def _find_header(text: str, wanted: Wanted) -> tuple[str, Header]:
    found = []
    for delimiter in _likeliest_delimiter(text) if wanted.numbers else _DELIMITERS:
        if header := find_header(islice(_rows(text, delimiter), TOP_ROWS), wanted):
            found.append((delimiter, header))
            if not header.layout.rank:
                break
    if not found:
        wanted.forget_misses()  # The error should show the header as the rows are split.
        find_header(islice(_rows(text, _likeliest_delimiter(text)), TOP_ROWS), wanted)
        raise wanted.miss()
    return min(found, key=lambda each: each[1].layout.rank)


def _likeliest_delimiter(text: str) -> str:
    """The one that leaves most of the text as numbers. A comma may be a decimal mark instead."""
    top = "\n".join(text.split("\n", 2 * TOP_ROWS)[: 2 * TOP_ROWS])

    def fit(delimiter: str) -> int:
        cells = [cell for row in _rows(top, delimiter) if len(row) > 1 for cell in row] or [""]
        are_numbers = np.isfinite(numbers(cells).values)
        return sum(sum(map(str.isdigit, cell)) for cell in compress(cells, are_numbers))

    # Between spaces "1, 2" would be two numbers too, and between commas "1,5 2,5" would not.
    return max(";\t|, ", key=fit)


def _blocks(text: str) -> Iterator[str]:
    """Whole lines, and never half of a quoted cell."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        if text.count('"', start, end) % 2 and (closing := text.find('"', end, end + _BLOCK)) > 0:
            end = text.find("\n", closing) + 1 or len(text)
        yield text[start:end].removesuffix("\n")
        start = end


def _rows(block: str, delimiter: str) -> Iterator[Row]:
    lines = _spaced_lines(block) if delimiter == " " else block.split("\n")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _spaced_lines(block: str) -> list[str]:
    lines = [line.strip() for line in block.replace("\t", " ").split("\n")]
    if not any(sign in block for sign in "[(#%"):
        return lines
    return [line if line[:1] in "+-.0123456789" else _with_units_joined(line) for line in lines]


def _with_units_joined(line: str) -> str:
    """Between spaces, `# v (m/s)` is one heading, and not three."""
    line = re.sub(r"^([#%]) +", r"\1", line)
    if line.startswith(("[", "(")):  # A row of units.
        return line
    return " ".join('"{}"'.format(word.strip('"')) for word in _WORD_WITH_UNIT.findall(line))


def _doubt_last_row(table: Table, header: Header, tail: str, delimiter: str) -> None:
    """With no line end, the last cell may have lost digits, or its exponent."""
    at = len(header.cells) - 1
    lines = "\n".join(tail.split("\n")[-_ROWS_TO_COMPARE - 1 :])
    *above, last = [row for row in _rows(lines, delimiter) if row] or [[]]
    if len(last) != len(header.cells) or not any(last):
        return
    size = len(last[at].strip("+- "))
    sizes = [len(row[at].strip("+- ")) for row in above if row[at:] and row[at] != header.cells[at]]
    if sizes and size < min(sizes):
        table.is_cut[-1] = True
    elif sizes and size < max(sizes):
        for name, position in header.layout.variables.items():
            if position == at and (places := table.variables[name].places) is not None:
                places[-1] += 1  # Cutting errs by a whole unit of the last place, not half.
