import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl.xml.constants import SHEET_MAIN_NS
from pandas.testing import assert_frame_equal

from tests.tables.reading import LIMITS, csv_of, kinds, plan, read, refusal

ROWS = [("Zürich", "1.5", "1200", "yes"), ("Genève", "", "35", "no"), ("", "-0.25", "7", "yes")]
CLEAN = "town,size,count,sold\n" + "".join(",".join(row) + "\n" for row in ROWS)
TYPED = [
    ["town", "size", "count", "sold"],
    ["Zürich", 1.5, 1200, "yes"],
    ["Genève", None, 35, "no"],
    [None, -0.25, 7, "yes"],
]


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return file.getvalue()


def workbook(styles=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for column, style in styles:
            for cell in sheet[column]:
                cell.number_format = style
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(table, **options):
    pq.write_table(pa.table(table), file := io.BytesIO(), **options)
    return file.getvalue()


AS_SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without its mark": CLEAN.encode("utf-16-le"),
    "that with the bytes swapped": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "upper-case header": CLEAN.replace("town,size,count,sold", "TOWN,SIZE,COUNT,SOLD"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "title": "Houses, sold\n\n" + CLEAN,
    "padded title": "sold,,,\n" + CLEAN,
    "sep line": "sep=,\n" + CLEAN,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN + "town,size,count,sold\n",
    "NA and ?": CLEAN.replace(",,", ",NA,").replace("\n,", "\n?,"),
    "a row of totals": CLEAN + "Total,1.25,1242,2\n",
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "a spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "a row with no target": CLEAN + "Bern,2,3,\n",
    "quotes after spaces": CLEAN.replace(",1200", ', "1,200"'),
    "one NUL": CLEAN.replace("yes", "yes\0", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(readme_txt="About", t_csv=CLEAN, **{"x/_t_csv": "macOS"}),
    "aligned": 'town size  count sold\n "Zürich"  1.5 1200\tyes\nGenève NA 35 no \nNA -.25 7 yes',
    "savetxt": "# town size count sold\nZürich 1.5 1200 yes\nGenève nan 35 no\nnan -.25 7 yes",
    "R's row names": "town,size,count,sold\n1,Zürich,1.5,1200,yes\nb,Genève,,35,no\nc,,-.25,7,yes",
    "Parquet": parquet(pd.read_csv(io.StringIO(CLEAN)).set_axis(pd.Index([4, 9, 5], name="key"))),
    "Excel": workbook(data=TYPED),
    "Excel, after other sheets": workbook(
        empty=[],
        about=[["column", "meaning"], ["sold", "the target"]],
        data=[["Houses"], [], *([None, *row] for row in TYPED)],
    ),
    "Excel in a zip": zipped(t_xlsx=workbook(data=TYPED)),
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_table_as_people_save_it(form):
    expected = {
        "size": [1.5, np.nan, -0.25],
        "count": [1200.0, 35, 7],
        "town": ["zürich", "genève", ""],
        "sold": ["yes", "no", "yes"],
    }
    data = read(AS_SAVED[form])
    found = data.features.assign(sold=data.target).rename(columns=str.lower)
    assert_frame_equal(found, pd.DataFrame(expected), check_dtype=False)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(['5" tall', "é", "a, b; c", 'say "a"', "a\nb", "§"]), min_size=2),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(",;§"),
)
def test_cells_come_back_as_the_csv_module_wrote_them(labels, ending, delimiter):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator=ending)
    writer.writerows([["a", "sold"], *enumerate(labels)])
    assert read(text.getvalue(), delimiter=delimiter).target.tolist() == labels


def test_a_name_may_run_over_several_lines():
    data = read('"size\n(m2)","town\n",sold\n1,x,yes\n2,y,no\n')
    assert data.features.to_dict("list") == {"size\n(m2)": [1, 2], "town": ["x", "y"]}


def test_lines_are_counted_past_blank_ones_and_cells_of_several():
    text = 'a,"b\nc",sold\n\n1,"x\ny",p\n2,x,q\nlost,z,p\n'
    assert "several lines in 2 rows (first: line 1)" in read(text).said
    with pytest.raises(ValueError, match="line 7 has 'lost'"):
        read(text, numeric=["a"])


def test_a_very_long_cell():
    text = csv_of(a=[1, 2, 3], text=["x", "w" * 140_000, "x"])
    assert len(read(text).features["text"][1]) == 140_000


SALES = pd.DataFrame(np.random.default_rng(0).uniform(1, 99, (60, 3)), columns=["a", "b", "y"])
SPARSE = pd.DataFrame(np.random.default_rng(0).integers(1, 4, (60, 9))).assign(y=[1, 2] * 30)


@pytest.mark.parametrize(
    ("last", "rows"),
    [
        ([["Summe", *SALES.sum()]], 60),
        ([["", *SALES.sum()], ["Source: our books", None, None, None]], 60),
        ([["All", *SALES.mean()[:2], SALES.y.sum()]], 60),
        ([["Total", *SALES.sum()], ["Mean", *SALES.mean()]], 61),
        ([["Total", 3.3, 4.4, 55.5]], 61),
        ([["Large", *SALES.sum() * 0.9]], 61),
    ],
)
def test_a_row_of_totals_is_known_by_its_sums(last, rows):
    table = pd.DataFrame([*(["abc"[i % 3], *row] for i, row in enumerate(SALES.values)), *last])
    table = table.set_axis(["shop", *SALES], axis=1).round(1)
    assert (
        plan(table)["rows"] == plan(table.to_csv(sep=";", decimal=",", index=False))["rows"] == rows
    )


def test_totals_may_stand_above_the_rows():
    assert plan(pd.concat([SALES.sum().to_frame().T, SALES]).round(1))["rows"] == 60


def test_a_row_that_adds_up_by_chance_is_data():
    for few in ([6, 1, 2, 3], [1, 2, 3, 6, 4]):
        assert len(read(csv_of(a=few)).target) == len(few)
    assert plan(SPARSE.assign(rare=[1, 1, 1] + [0] * 56 + [3]))["rows"] == 60
    assert plan(pd.DataFrame({"size": 2 ** np.arange(15), "y": [1, 2, 4] * 5}))["rows"] == 15


def test_repeated_names_are_numbered_as_pandas_does():
    text = "a,a,a.1,,sold\n1,2,3,4,x\n5,6,7,8,y\n"
    assert list(read(text).columns) == list(pd.read_csv(io.StringIO(text)))
    assert read(text).features.iloc[0].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("separator", [",", ";", "\t", "  "])
def test_a_file_without_a_header(separator):
    text = "4.5,red,a\n5.5,red,b\n6.5,blue,a\n".replace(",", separator)
    for target in ("sold", "a", "3"):
        with pytest.raises(ValueError, match=r"Line 1 looks like data.*--no-header"):
            read(text, target)
    data = read(text, "3", header=False)
    assert data.features.to_dict("list") == {"1": [4.5, 5.5, 6.5], "2": ["red", "red", "blue"]}
    assert read(text, "a", header=True).target.tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("header", "target"), [("2000,2005,2020", "2020"), ("400.5,401.5,kind", "kind"), ("a,b,1", "1")]
)
def test_numbers_can_be_names(header, target):
    assert read(f"{header}\n1,5,1\n2,7,0\n", target).target.tolist() == [1, 0]


def test_a_workbook_is_read_as_it_is_shown():
    rows = [["zip", "share", "mass", "sold"], [2139, 0.07, 1.234, "a"], [10001, 0.5, 2.5, "b"]]
    content = workbook([("A", "00000"), ("B", "0%")], first=TYPED, second=rows)
    expected = {"share": [7, 50], "mass": [1.234, 2.5], "zip": ["02139", "10001"]}
    for flags in ({"sheet": "Second"}, {"sheet": "2", "decimal": ","}):
        assert read(content, **flags).features.to_dict("list") == expected
    assert "Read 'first', of 2 sheets; --sheet" in read(content).said
    with pytest.raises(ValueError, match=r"--sheet one of: .*'first', 'second'"):
        read(content, sheet="third")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("style", "expected"),
    [
        ("#,##0.0_%_);(#,##0.0)_%", 1.5),
        ("0.0*%", 1.5),
        (r"0.0\%", 1.5),
        ('0.0" %"', 1.5),
        ("[$%-409]0.0", 1.5),
        ("0.0__%", 150),
        ("[Blue]0.0%_);[Red](0.0%)", 150),
    ],
)
def test_only_a_bare_percent_sign_in_a_number_format_is_a_percentage(style, expected):
    content = workbook([("A", style)], data=[["ratio", "sold"], [1.5, "a"], [2, "b"]])
    assert read(content).features["ratio"][0] == expected


@pytest.mark.parametrize("error", ["#NULL!", "#SPILL!", "#GETTING_DATA", "#WERT!", "Err:502"])
def test_a_spreadsheet_error_is_a_missing_value(error):
    ages = [error, *(20.5 + row for row in range(40))]
    assert read(csv_of(age=ages)).features["age"].isna().tolist() == [True] + [False] * 40


def test_so_is_any_cell_that_a_workbook_marks_as_an_error():
    rows = [["age", "sold"], ["#NULL!", "a"], *([20.5 + row, "b"] for row in range(40))]
    with zipfile.ZipFile(io.BytesIO(workbook(data=rows))) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(b"#NULL!", b"#FUTURE!"))
    assert read(file.getvalue()).features["age"].isna().tolist() == [True] + [False] * 40


def test_parquet_columns_of_every_type():
    writes_views = int(pa.__version__.partition(".")[0]) >= 21
    table = {
        "flag": [True, None, False],
        "nothing": [None] * 3,
        "price": pa.array([1, 2, None]).cast(pa.decimal128(22, 3)),
        "when": pd.to_datetime(["2024-01-01", "2024-01-02", None], utc=True),
        "tags": [["a"], ["b"], None],
        "town": pa.array(["x", None, "y"]).dictionary_encode(),
        "view": pa.array(["u", None, "v"], pa.string_view() if writes_views else pa.large_string()),
        "sold": [0, 1, 0],
    }
    data = read(parquet(table))
    assert [n for n, kind in kinds(data).items() if kind == "left out"] == ["nothing", "when"]
    assert data.features.iloc[0].tolist() == [1, "true", "['a']", "x", "u"]


@pytest.mark.quick
@pytest.mark.parametrize("word", ["Казань", "上海", "5 €", "★★"])
def test_utf8_is_never_taken_for_a_code_page(word):
    data = read(f"a;sold\n1;{word}\n2;{word} {word}\n")
    assert (data.target[0], data.said) == (word, "")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.text(st.characters(min_codepoint=0xA1, categories=["L", "S"]), min_size=1))
def test_nor_is_any_other_valid_utf8(text):
    assert "--encoding" not in read(f"{text}a,sold\n1,x\n2,y\n").said


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["Änderung", "年齢"])
def test_unmarked_utf16_may_start_with_any_letter(name, encoding):
    data = read(f"{name},sold\n1,x\n2,y\n".encode(encoding))
    assert data.features.to_dict("list") == {name: [1, 2]}


def test_any_other_encoding_is_named_and_can_be_given():
    content = csv_of(town=["Gdańsk", "Kraków"]).encode("cp1250")
    assert "cp1252, as in 'Gdañsk'; --encoding" in read(content).said
    assert read(content, encoding="cp1250").features["town"][0] == "gdańsk"
    for flags in ("", "--encoding utf-8", "--encoding none"):
        assert "--encoding" in refusal("a,y\n1,ЃЌЏ\n".encode("cp1251"), flags)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n\n", "is empty"),
        ("a,sold\n", "needs rows"),
        ("a,sold", "needs rows"),
        (CLEAN.encode("utf-32-le"), "--encoding"),
        ("a,b\n1,2\n", "Give --target one of: 'a', 'b'"),
        ("1,20,700\n2,30,800\n", "Give --target one of.*--no-header"),
        ("sold\n1\n2\n", "--delimiter"),
        ('a,sold\n1,x\n2,"cut sho', "Line 3 opens a quote"),
        (workbook(data=[*TYPED * 51, [1, 2, 3, 4, 5]]), "Line 205 has more cells"),
        ("a,sold\n1,2\n3,4\n1,2,3\n", "Line 4 has more cells"),
        ("a,sold\n4,61,x\n4,75,y\n", "Line 2 has more cells"),
        ("a,sold\n" + "1,2\n" * 300 + "1,2,3,4,5\n", "Line 302 has more cells"),
        ("a b sold\n1 2 x\n3 4 y\n5   y\n", "Line 4 has too few cells"),
        ('a,sold\n1,x\n"5 inch,y\n2,x\n', "Line 3 opens a quote"),
        ('a,sold\n1,x\n"5 inch,y\n2,x\n"7 inch,y\n', "Line 3 opens a quote"),
        (workbook(data=[]), "is empty"),
        (b"PK\x03\x04 cut short", "cannot be unpacked"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot be unpacked"),
        (zipped(a_csv=CLEAN, b_csv=CLEAN), "one table, and has 'a.csv', 'b.csv'"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "save it as CSV"),
        (b"PAR1\x15 cut short", "not a whole Parquet"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_what_is_ambiguous_or_broken_names_the_fix(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


LONG = "a,sold\n" + f"{'x' * 100},1\n" * 200
REPEATED = pa.array(["x" * 100] * 200)


@pytest.mark.parametrize(
    "content",
    [
        LONG,
        gzip.compress(LONG.encode()),
        zipped(t_csv=LONG),
        workbook(data=TYPED * 50),
        parquet({"a": REPEATED}),
        parquet({"a": REPEATED}, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY"),
        parquet({"a": [[{"b": "x" * 100}] * 200]}),
    ],
    ids=["text", "gzip", "zip", "Excel", "Parquet", "Parquet prefixes", "nested Parquet"],
)
def test_size_is_counted_unpacked(monkeypatch, content):
    monkeypatch.setitem(LIMITS, "MB", 0.015)
    with pytest.raises(ValueError, match="over the limit"):
        read(content)


def test_a_workbook_counts_each_use_of_a_shared_text(monkeypatch):
    monkeypatch.setitem(LIMITS, "MB", 0.1)
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["a", "sold"], *[[0, 1]] * 20]))) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    # As Excel saves it, and openpyxl does not: cells point into a table of texts.
    sheet, kinds = "xl/worksheets/sheet1.xml", "application/vnd.openxmlformats-officedocument"
    parts[sheet] = parts[sheet].replace('t="n"><v>0', 't="s"><v>0')
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace(
        "<Override",
        f'<Override PartName="/texts.xml" ContentType="{kinds}.spreadsheetml.sharedStrings+xml"/>'
        "<Override",
        1,
    )
    parts["texts.xml"] = f'<sst xmlns="{SHEET_MAIN_NS}"><si><t>{"x" * 10_000}</t></si></sst>'
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    with pytest.raises(ValueError, match="over the limit"):
        read(file.getvalue())


@pytest.mark.parametrize("limit", ["cells", "columns"])
@pytest.mark.parametrize("form", ["clean", "quotes after spaces", "aligned", "Excel", "Parquet"])
def test_cells_and_columns_are_counted(monkeypatch, form, limit):
    monkeypatch.setitem(LIMITS, limit, 3)
    with pytest.raises(ValueError, match="over the limit"):
        read(AS_SAVED[form])
