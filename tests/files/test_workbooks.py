"""Merged cells, and formulas whose results were never calculated."""

import datetime
import io
import re
import zipfile

import pytest
from file_helpers import load, read, workbook


def edited(content, change, part="xl/worksheets/sheet1.xml"):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name).decode()) if name == part else old.read(name))
    return result.getvalue()


def merged(rows, *areas):
    """Unlike openpyxl's merging, this keeps any values that the merged cells hide."""
    cells = "".join(f'<mergeCell ref="{area}"/>' for area in areas)
    end = f"</sheetData><mergeCells>{cells}</mergeCells>"
    return edited(workbook(a=rows), lambda xml: xml.replace("</sheetData>", end))


def with_results(rows, *results):
    """Formulas with saved results, in a workbook that asks to be calculated when it is opened."""
    saved = iter(results)
    return edited(
        workbook(a=rows),
        lambda xml: re.sub(r"</f><v ?(/>|></v>)", lambda _: f"</f><v>{next(saved)}</v>", xml),
    )


def test_an_amount_merged_into_the_column_is_read_and_said():
    rows = [["claim", "low", "high"], ["a", 1, 2], ["b", 900.125], ["c", 3, 4]]
    values, said = read(merged(rows, "B3:C3"), column="high")
    assert values == [2, 900.125, 4]
    assert "merged cells: '900.125' in row 3" in said
    assert read(merged(rows, "B3:C3"), column="low") == ([1, 900.125, 3], "")


def test_a_covered_column_is_no_rival():
    rows = [["claim", "loss", None, "note"], ["a", 1.5, None, "x"], ["b", 7, None, "y"]]
    assert read(merged(rows, "B1:C1", "B2:C2", "B3:C3")) == ([1.5, 7], "")


@pytest.mark.parametrize("hidden", [None, 50])
def test_an_amount_merged_down_counts_once(hidden):
    rows = [["claim", "loss"], ["a", 50], ["b", hidden], ["c", 7]]
    assert read(merged(rows, "B2:B3"))[0] == [50, 7]


@pytest.mark.parametrize("heading", ["North", 2023])
def test_a_heading_across_the_table_is_no_amount(heading):
    rows = [["claim", "loss"], ["a", 1.5], [heading], ["b", 7]]
    assert read(merged(rows, "A3:B3"), column="loss")[0] == [1.5, 7]


def test_a_name_merged_down_holds_for_its_rows():
    rows = [["region", "loss"], ["N", 1], [None, 5], ["S", 2], [None, 4], [None, 9], [None, 30]]
    groups = {"(blank)": [30], "N": [1, 5], "S": [2, 4, 9]}
    assert read(merged(rows, "A2:A3", "A4:A6"), by="region") == (groups, "")


def test_merged_cells_keep_their_rows_below_a_repeated_header():
    rows = [["region", "loss"], ["N", 1], ["region", "loss"], ["S", 2], [None, 4]]
    assert read(merged(rows, "A4:A5"), by="region")[0] == {"N": [1], "S": [2, 4]}


def test_a_name_merged_down_a_header_of_two_rows():
    rows = [["region", "loss"], [None, "paid", "open"], ["N", 1, 2], ["S", 3, 4]]
    content = merged(rows, "A1:A2", "B1:C1")
    assert read(content, by="region", column="open")[0] == {"N": [2], "S": [4]}


def test_a_further_column_merged_down_holds_for_its_rows():
    rows = [["loss", "capped"], [1, "yes"], [5], [2, False]]
    sample, said = load(merged(rows, "B2:B3"), beside=("capped",))
    assert sample.beside["capped"].tolist() == [1, 1, 0]
    assert "merged" in said


FORMULAS = [["net", "gross"], [1, "=A2*2"], [0, "=A3*2"], [4, "=A4*2"]]


@pytest.mark.parametrize(
    "flags",
    [{"column": "gross"}, {"column": "net", "by": "gross"}, {"beside": ("gross",)}],
    ids=str,
)
def test_placeholder_zeros_are_refused(flags):
    with pytest.raises(ValueError, match="open the workbook in a spreadsheet program"):
        read(with_results(FORMULAS, 0, 0, 0), **flags)


def test_placeholders_are_rivals_but_do_not_spoil_other_columns():
    content = with_results(FORMULAS, 0, 0, 0)
    assert read(content, column="net") == ([1, 0, 4], "")
    with pytest.raises(ValueError, match="Several columns"):
        read(content)


def test_a_placeholder_is_not_taken_for_a_header():
    with pytest.raises(ValueError, match=r"row 1\. A formula"):
        read(with_results([["=1+1"], [5], [7]], 0))


def test_placeholders_are_found_in_cells_that_do_not_state_their_place():
    content = edited(with_results(FORMULAS, 0, 0, 0), lambda xml: re.sub(r' r="\w+"', "", xml))
    with pytest.raises(ValueError, match=r"=A2\*2' in row 2"):
        read(content, column="gross")


def test_placeholders_are_found_throughout_an_array_formula():
    content = with_results([["a", "b"], ["=X1:Y2", 0], [0, 0]], 0)
    content = edited(content, lambda xml: xml.replace("<f>", '<f t="array" ref="A2:B3">'))
    with pytest.raises(ValueError, match="no saved value"):
        read(content, column="b")


def test_a_gap_in_the_results_of_an_array_formula_is_missing():
    content = with_results([["a"], ["=X1:X3"], [None], [7]], 5)
    content = edited(content, lambda xml: xml.replace("<f>", '<f t="array" ref="A2:A4">'))
    assert read(content)[0] == [5, 7]


def test_a_calculated_zero_is_a_zero():
    content = with_results(FORMULAS, 0, 0, 0)
    content = edited(content, lambda xml: xml.replace('fullCalcOnLoad="1"', ""), "xl/workbook.xml")
    assert read(content, column="gross") == ([0, 0, 0], "")


def test_results_that_the_writer_supplied_are_read():
    assert read(with_results(FORMULAS, 2, 1, 8), column="gross") == ([2, 1, 8], "")
    values, said = read(with_results(FORMULAS, 2, 0, 8), column="gross")
    assert values == [2, 0, 8]
    assert "row 3 of column 2 as 0, which may be a placeholder" in said


def test_durations_get_advice_of_their_own():
    with pytest.raises(ValueError, match=r"such as seconds, and save the file again\.$"):
        read(workbook(a=[["wait"], [datetime.timedelta(seconds=5)], [datetime.timedelta(2)]]))
