import numpy as np
import openpyxl
import pytest

from plasticity_jax.io.files import read_table
from plasticity_jax.io.schema import key
from plasticity_jax.support.errors import InputError

CLEAN = "name,post_ms,dw\nfirst µ,0;20.5;40,-0.25\nsecond,,1.5\nthird,10,\n"
SEMICOLONS = 'name;post_ms;dw\nfirst µ;"0;20,5;40";-0,25\nsecond;;1,5\nthird;10;\n'
FORMS = {
    "clean": CLEAN.encode(),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without bom": CLEAN.encode("utf-16-le"),
    "decimal comma": SEMICOLONS.encode(),
    "sep line": f"sep=;\n{SEMICOLONS}".encode(),
    "title": f"Slices, May 2020\n\nRows,3\n{CLEAN}".encode(),
    "comments": f"# a, b, c\n{CLEAN}# the end\n".encode(),
    "commented header": f"# {CLEAN}".encode(),
    "blanks": CLEAN.replace("\n", ",\n \n,,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "units row": CLEAN.replace("post_ms,dw", "Post,DW\n,ms,").encode(),
    "unit twice": CLEAN.replace("dw\n", "dw\n,(ms),\n").encode(),
    "group row": f"label,protocol,outcome\n{CLEAN}".encode(),
    "header twice": CLEAN.replace("third", "name,post_ms,dw\nthird").encode(),
    "typography": CLEAN.replace("-", "−").replace("1.5", "１.５").encode(),
    "n/a": CLEAN.replace("10,", "10,n/a").encode(),
}


def known(name):
    return key(name) in ("post", "post_ms", "dw")


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, known=known, **options)

    return read


def check(found):
    assert [key(name) for name in found.header] == ["name", "post_ms", "dw"]
    assert found.text(0) == ["first μ", "second", "third"]
    assert [row.tolist() for row in found.lists(1)] == [[0, 20.5, 40], [], [10]]
    np.testing.assert_array_equal(found.numbers(found.find("DW")), [-0.25, 1.5, np.nan])


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(table, form):
    check(table(FORMS[form]))


def test_lines_are_those_of_the_file(table):
    found = table('Title\n\nnote,dw\n"two\nlines",1\n\n# remark\nx,oops\n')
    assert found.lines.tolist() == [4, 8]
    with pytest.raises(InputError, match=r"data.csv, line 8, column 'dw': 'oops' is not a number"):
        found.numbers(1)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("n\tdw\n1\t1,250\n2\t0,5\n", {}, [1.25, 0.5]),
        ("n;dw\n1;1,250\n2;2,500\n", {}, [1.25, 2.5]),
        ("n;dw\n1;1.250\n2;2.500\n", {}, [1.25, 2.5]),
        ('n,dw\n1,"1,250"\n2,"2,500.5"\n', {}, [1250, 2500.5]),
        ("n;dw\n1;1.250\n2;2.500,5\n", {}, [1250, 2500.5]),
        ("n\tdw\n1\t10,500\n2\t1 200,125\n", {}, [10.5, 1200.125]),
        ("n;dw\n1;1 250,5\n2;3\n", {}, [1250.5, 3]),
        ("n\tdw\n1\t1,250\n", {"decimal": "."}, [1250]),
        ("n\tdw\n1\t1,250\n", {"decimal": ","}, [1.25]),
        ("dw\n1,5\n2,5\n", {}, [1.5, 2.5]),
        ("1,5\n2\n", {}, [1.5, 2]),
        ("1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,5\n2,6\n", {"decimal": "."}, [5, 6]),
        ("  1   2,5\n 10   3,5\n", {}, [2.5, 3.5]),
        ("dw;\n1,5;\n2;\n", {}, [1.5, 2]),
        ("1.5,\n2.5,\n", {}, [1.5, 2.5]),
        ("cell,dw\n#1,0.5\n#2,0.7\n", {}, [0.5, 0.7]),
    ],
)
def test_spellings_of_numbers(table, content, options, expected):
    assert table(content, **options).numbers(-1).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n1,5\n2,5\n", "line 2: '1,5' is either two values or one"),
        ("n\tdw\n1\t1,250\n", "line 2, column 'dw': '1,250' is either 1250 or 1.25"),
        ("n;dw\n0,5;1.250\n", "line 2, column 'dw': '1.250' is either"),
        ("n;dw\n1;0.5\n2;0,5\n", "line 3.*Use one mark"),
        ("n,dw\n1,0.5\n2,0,5\n", "line 3: this row has more values"),
        ("n,dw\n1,0,5\n2,0,5\n", "line 2: this row has more values"),
        ('n,dw\n1,2\n"3,4\n5,6\n', "line 3: a quotation mark is never closed"),
        ("dw\nabout 3\n4\n", "line 2: 'about 3' is not a number"),
        ("3 ms\n4\n", "line 1: '3 ms' is not a number"),
        ("dw\n1\n#DIV/0!\n", "line 3: '#DIV/0!' is not a number"),
        ("dw\n1\n1_2\n", "line 3: '1_2' is not a number"),
        ("dw\n1\ninf\n", "line 3: the value is infinite"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save the table as CSV or xlsx"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 cut short", "Cannot read"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(table, content, message):
    with pytest.raises(InputError, match=message):
        table(content).numbers(-1)


def test_a_comma_in_a_list_is_not_guessed(table):
    with pytest.raises(InputError, match=r"line 2.*is a list or a number"):
        table('post_ms,dw\n"10,20",0.5\n').lists(0)
    assert table('post_ms,dw\n"[10, 20]",0.5\n').lists(0)[0].tolist() == [10, 20]
    assert table("post_ms;dw\n10,5;0,5\n").lists(0)[0].tolist() == [10.5]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    rows = [["Slices"], [], ["name", "post_ms", "dw"], ["first µ", "0;20.5;40", -0.25]]
    for row in [*rows, ["second", None, 1.5], ["third", 10]]:
        (book["data"] if "data" in book else book.create_sheet("data")).append([None, *row])
    book.save(path := tmp_path / "book.xlsx")
    check(found := read_table(path, known=known))
    assert found.where(0, 2).endswith("sheet 'data', row 4, column 'dw'")

    other = book.copy_worksheet(book["data"])
    other["D4"].number_format = "0%"
    other["C6"] = "=5+5"
    book.save(path)
    with pytest.raises(InputError, match="2 sheets of data: 'data', 'data Copy'"):
        read_table(path, known=known)
    found = read_table(path, known=known, sheet="data Copy")
    assert found.numbers(2, "%")[0] == -25
    with pytest.raises(InputError, match=r"row 6.*'=5\+5' is not a number"):
        found.lists(1)
    with pytest.raises(InputError, match="Did you mean 'data'"):
        read_table(path, sheet="Data")


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        read_table(tmp_path / "absent.csv")
