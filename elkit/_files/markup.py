"""What openpyxl's streaming reader leaves out of a sheet: merged cells, and which are formulas."""

import io
import posixpath
import zipfile
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat


class Area(NamedTuple):
    """A block of cells, counted from 0."""

    rows: range
    columns: range


class Formula(NamedTuple):
    area: Area  # several cells for an array formula
    text: str
    gives_text: bool


class Markup(NamedTuple):
    merged: list[Area]
    formulas: list[Formula]
    is_calculated: bool  # False if the writer left the formulas to whoever opens the file


def read_markup(data: bytes, title: str) -> Markup:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(s for s in book.iterfind("{*}sheets/{*}sheet") if s.get("name") == title)
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        scanner = _Scanner()
        with archive.open(posixpath.normpath(posixpath.join("/xl", target))[1:]) as part:
            scanner.parser.ParseFile(part)
    is_calculated = not any(
        calc.get("fullCalcOnLoad") in ("1", "true") or calc.get("calcOnSave") in ("0", "false")
        for calc in book.iterfind("{*}calcPr")
    )
    return Markup(scanner.merged, scanner.formulas, is_calculated)


class _Scanner:
    """One pass over a sheet's XML, which builds no tree."""

    def __init__(self) -> None:
        self.merged: list[Area] = []
        self.formulas: list[Formula] = []
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartElementHandler = self._start
        self.parser.buffer_text = True
        # Rows and cells need not state their place, and then follow the one before.
        self._row, self._reference, self._steps, self._type = 0, "", 0, ""

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        space, _, tag = name.rpartition(" ")
        if not space.endswith("2006/main") or "spreadsheetml" not in space:
            return
        if tag == "c":
            self._type, self._steps = attributes.get("t", "n"), self._steps + 1
            if "r" in attributes:
                self._reference, self._steps = attributes["r"], 0
        elif tag == "row":
            self._row = int(float(attributes.get("r", self._row + 1)))
            self._reference, self._steps = "", 0
        elif tag == "mergeCell":
            self.merged.append(_area(attributes["ref"]))
        elif tag == "f":
            is_array = attributes.get("t") == "array" and "ref" in attributes
            area = _area(attributes["ref"]) if is_array else self._cell()
            self.formulas.append(Formula(area, "", self._type == "str"))
            self.parser.CharacterDataHandler = self._text
            self.parser.EndElementHandler = self._end

    def _cell(self) -> Area:
        column = (_area(self._reference).columns.stop if self._reference else 0) + self._steps
        return Area(range(self._row - 1, self._row), range(column - 1, column))

    def _text(self, text: str) -> None:
        self.formulas[-1] = self.formulas[-1]._replace(text=self.formulas[-1].text + text)

    def _end(self, name: str) -> None:
        self.parser.CharacterDataHandler = self.parser.EndElementHandler = None


def _area(reference: str) -> Area:
    from openpyxl.utils import range_boundaries
    from openpyxl.xml.constants import MAX_COLUMN, MAX_ROW

    left, top, right, bottom = range_boundaries(reference)
    return Area(
        range((top or 1) - 1, bottom or MAX_ROW), range((left or 1) - 1, right or MAX_COLUMN)
    )
