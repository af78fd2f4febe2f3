"""What spreadsheets do to a log: typed cells, merged cells, and labels written once."""

import datetime as dt
import json

import openpyxl
import pytest
from log_files import read
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import jaxpa as pa
from jaxpa.cli import main

ONCE = "cell,took\nweld,7\n,9\n,4\ndrill,21\n,26\n"


@pytest.fixture
def book(tmp_path):
    def book(rows, form=None, merged=(), epoch=CALENDAR_WINDOWS_1900):
        made = openpyxl.Workbook()
        made.epoch = epoch
        for row in rows:
            made.active.append(row if isinstance(row, list) else [row])
        for cell in made.active["A"][1:] if form else ():
            cell.number_format = form
        for cells in merged:
            made.active.merge_cells(cells)
        made.save(path := tmp_path / "log.xlsx")
        return path

    return book


@pytest.mark.parametrize("form", ["h:mm:ss", "mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_times_outside_one_day(book, form, epoch):
    days = [0.25, 1, 1.5, 70.5, 1 - 1e-12]
    assert pa.read_log(book(["t", *days], form, epoch=epoch), unit="days").tolist() == pytest.approx(days)
    with pytest.raises(pa.InputError, match=r"row 3.*negative time"):
        pa.read_log(book(["t", 0.25, -0.001, 0.5], form, epoch=epoch))


@pytest.mark.parametrize("decimal", [None, ",", "."])
def test_a_numeric_cell_is_never_reinterpreted(book, decimal):
    assert pa.read_log(book(["t", 2.625, 4, 1e-7, 10.125]), decimal=decimal).tolist() == [
        2.625,
        4,
        1e-7,
        10.125,
    ]


def test_text_cells_have_their_own_decimal_mark(book):
    assert pa.read_log(book(["t", 2.625, "3,5"])).tolist() == [2.625, 3.5]
    assert pa.read_log(book(["t", 2.5, "3,125"]), decimal=",").tolist() == [2.5, 3.125]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        ([2.5, "3,125"], {}, "row 3.*decimal mark or a thousands separator"),
        ([2.5, "#REF!", 4], {}, "row 3.*'#REF!' is not a number"),
        ([2.5, True], {}, "row 3.*not a number"),
        ([dt.time(0, 5), 0.004], {}, "row 3.*not a date or a time like"),
        ([dt.time(1, 30), dt.time(2, 5)], {"clock": "m:ss"}, "row 2.*has hours"),
        ([dt.datetime(1900, 1, 1, 0, 5)], {}, r"row 2.*format its column as \[h\]"),
        ([748, 803], {"timestamps": True}, "row 2.*time of day"),
    ],
)
def test_cells_of_the_wrong_type_are_named(book, cells, options, message):
    with pytest.raises(pa.InputError, match=message):
        pa.read_log(book(["t", *cells]), "t", **options)


def test_merged_cells_fill_downwards(book):
    rows = ["Week 9", ["cell", "took"], ["weld", 7], [None, 9], [None, 4], ["drill", 21], [], ["weld", 5]]
    path = book(rows, merged=["A1:B1", "A3:A5", "A6:A7", "B6:B7"])
    assert pa.read_log(path, "took", where={"cell": "weld"}).tolist() == [7, 9, 4, 5]
    assert pa.read_log(path, 2).tolist() == [7, 9, 4, 21, 5]


@pytest.mark.parametrize("content", [ONCE, ONCE.replace("\n,", "\n〃,")])
def test_blanks_under_a_label_are_asked_about(content):
    with pytest.raises(pa.InputError, match=r"row 3, column 'cell'.*under 'weld'.*fill_down"):
        read(content, "took", where={"cell": "weld"})
    assert read(content, "took", where={"cell": "weld"}, fill_down=True) == [7, 9, 4]
    assert read(content, "took", where={"cell": "weld"}, fill_down=False) == [7]


def test_blanks_that_change_nothing_pass():
    assert read(ONCE, "took") == [7, 9, 4, 21, 26]
    assert read(ONCE, "took", where={"cell": ""}) == [9, 4, 26]
    assert read(ONCE + "pack,3\n", "took", where={"cell": "pack"}) == [3]
    full = "cell,took\nweld,7\nweld,9\ndrill,21\ndrill,26\n,63\n"
    assert read(full, "took", where={"cell": "drill"}) == [21, 26]


def test_filling_down_two_columns_and_onto_a_total():
    log = "day,cell,took\nMon,weld,7\n,,9\n,drill,21\nTue,weld,5\n,,8\n"
    assert read(log, "took", where={"day": "Tue", "cell": "weld"}, fill_down=True) == [5, 8]
    with pytest.raises(pa.InputError, match="row 7 is a summary"):
        read(ONCE + ",67\n", "took", where={"cell": "drill"}, fill_down=True)


def test_the_remedies_are_flags_and_keys(tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text("cell,took\nweld,7\n,9\n,4\n,6\n,11\n,37\n")
    command = ["fit", str(log), "--column=took", "--where=cell=weld", "--fill-down", "--json"]
    assert main(command) == 2
    assert main([*command, "--no-check-totals"]) == 0
    assert json.loads(capsys.readouterr().out)["data"]["count"] == 6
    source = 'file = "log.csv", column = "took", where = { cell = "weld" }, fill_down = false'
    (model := tmp_path / "m.toml").write_text(
        f'model = "queue"\narrivals = 50\nservice = {{ dist = "empirical", {source} }}'
    )
    assert pa.load(model).model.service.values.tolist() == [7]


def test_a_merged_time_is_not_counted_twice_unasked(book):
    path = book([["who", "took"], ["Ida", 7], ["Lin", None], ["Lin", 4]], merged=["B2:B3"])
    with pytest.raises(pa.InputError, match=r"row 3.*merged with row 2.*fill_down"):
        pa.read_log(path, "took")
    assert pa.read_log(path, "took", fill_down=True).tolist() == [7, 7, 4]
    assert pa.read_log(path, "took", fill_down=False).tolist() == [7, 4]
    assert pa.read_log(path, "took", where={"who": "Lin"}).tolist() == [7, 4]


@pytest.mark.parametrize("cells", [[7, 4, "=A2*2"], [7, 4, "=A2*2", 5]])
def test_a_formula_without_a_value_is_not_skipped(book, cells):
    with pytest.raises(pa.InputError, match=r"row 4.*formula with no value"):
        pa.read_log(book(["t", *cells]), "t")
    assert pa.read_log(book(["t", 7, 4, "=SUM(A2:A3)"]), "t").tolist() == [7, 4]
    assert pa.read_log(book([["t", "twice"], [7, "=A2*2"], [4, "=A3*2"]])).tolist() == [7, 4]
