import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfield as pf
from pfield.files import tables

PLAIN = "sensor,x,reading\n007,-1.5,1234.5\nMünz,0.25,\n"
EXPECTED = {"sensor": ["007", "Münz"], "x": [-1.5, 0.25], "reading": [1234.5, np.nan]}


@pytest.fixture
def read(tmp_path):
    def written_and_read(content, **options):
        (tmp_path / "t.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return pf.read_data(tmp_path / "t.csv", **options)

    return written_and_read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(
            PLAIN.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(PLAIN.replace(",", delimiter) for delimiter in ("\t", ";", "|", " , ")),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        PLAIN.replace("1234.5", '"1,234.5"'),
        PLAIN.replace("1234", "1\u202f234").replace("-", "−"),
        'sensor,x,reading\n007,"-1,5","1234,5"\nMünz,"0,25",NA\n',
        PLAIN.replace("sensor,x,reading", " Sensor ,X,READING"),
        "Survey of 3 May, north field\n\n" + PLAIN,
        "Survey,,\nExported,2024,\n" + PLAIN,
        "# made by a logger, v2, site 3\n" + PLAIN + "# end\n",
        f"```csv\n{PLAIN}```\n",
        PLAIN.replace("0.25", "０．２５"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# sensor x reading\n007  -1.5\t1234.5\n  Münz 0.25 nan\n",
        PLAIN.replace("Münz", "sensor,x,reading\nMünz"),
    ],
    ids=lambda content: ascii(content)[:40],
)
def test_every_way_of_saving_gives_the_same_table(read, content):
    np.testing.assert_equal(read(content).to_dict("list"), EXPECTED)


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_binary_forms(tmp_path, form):
    frame, path = pd.DataFrame(EXPECTED).rename(columns=str.title), tmp_path / f"t.{form}"
    frame.to_excel(path, index=False, startrow=2) if form == "xlsx" else frame.to_parquet(path)
    np.testing.assert_equal(pf.read_data(path).to_dict("list"), EXPECTED)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(pf.PfieldError, match="not a readable"):
        pf.read_data(path)


def test_a_workbook_with_two_sheets_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        for name, value in [("May", 1), ("June", 2)]:
            pd.DataFrame({"reading": [value]}).to_excel(book, sheet_name=name, index=False)
    with pytest.raises(pf.PfieldError, match=r"May.*June.*--sheet"):
        pf.read_data(tmp_path / "t.xlsx")
    assert pf.read_data(tmp_path / "t.xlsx", sheet="June")["reading"][0] == 2


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("x;reading\n1;1,234\n", "line 2 has 1,234.*--decimal", {"decimal": ","}, 1.234),
        ("x;reading\n1;1.234\n", "line 2 has 1.234.*--decimal", {"decimal": ","}, 1234),
        ("x;reading\n0.5;2,5\n", "line 2 has 0.5 and line 2 has 2,5", {"decimal": ","}, 2.5),
        (
            "sensor,reading\nСевер,3\n".encode("cp1251"),
            "line 2.*--encoding",
            {"encoding": "cp1251"},
            3,
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(pf.PfieldError, match=f"t.csv.*{message}"):
        read(content)
    assert read(content, **option)["reading"][0] == value


def test_a_row_of_units_is_skipped_aloud(read, caplog):
    assert read("x,reading\nm,dBm\n1,2\n3,4\n").to_dict("list") == {"x": [1, 3], "reading": [2, 4]}
    assert "Line 2" in caplog.text


def test_a_guessed_code_page_is_not_silent(read, caplog):
    read(PLAIN.encode("cp1252"))
    assert "cp1252" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,reading\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        ("sensor,reading\na,1\nb,2\nTotal,3\n", "line 4 looks like a total"),
        (PLAIN.encode() + b"\xeb,1,2\n", "line 4: this is not utf-8"),
        ("x,reading\n1,2\n3,4\n1,5,2,5\n1,2\n", "line 4 has 4 cells"),
        ("x y reading\n1 2 3\n1 3\n1 2 3\n1 2 3\n", "line 3 has 2 cells"),
        ('sensor,reading\n"a,1\nb,2\nc,3\n', "line 2: a quotation mark is never closed"),
        (b"\x00\x01\x02binary" * 3 + b"x" * 99, "not a text file"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    ],
)
def test_what_is_broken_is_refused(read, content, message):
    with pytest.raises(pf.PfieldError, match=f"t.csv.*{message}"):
        read(content)


def test_a_stray_word_is_blamed_and_not_its_neighbours(read, bell):
    with pytest.raises(pf.PfieldError, match="row 1, column 'reading': 'high'"):
        pf.fit(bell, read("x;y;reading\n1;1;0,5\n2;2;high\n"))


def test_a_file_over_the_limit_is_not_read(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(pf.PfieldError, match="limit of 300 MB"):
        pf.read_data(tmp_path / "t.csv")


NAMES = st.text("=+-@'\",;#0 7<é", min_size=1, max_size=5).filter(lambda name: name == name.strip())


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    st.lists(
        st.tuples(NAMES, st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=6
    )
)
def test_what_is_written_reads_back_and_is_no_formula(tmp_path_factory, rows):
    frame = pd.DataFrame(rows, columns=["sensor", "reading"])
    path = tmp_path_factory.getbasetemp() / "t.csv"
    path.write_text(tables.as_csv(frame), "utf-8")
    assert not pd.read_csv(path, dtype=str)["sensor"].str.match("[=+@-]").any()
    assert pf.read_data(path).to_dict("list") == frame.to_dict("list")
