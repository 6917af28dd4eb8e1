"""GEO's SOFT and series-matrix files, and other tables below a long preamble."""

import gzip

import numpy as np
import pandas as pd
import pytest

import robustsparse as rs

NOTES = "".join(f'!Sample_protocol = step {k}, with a 5" tube\n' for k in range(90))
EXPECTED = pd.DataFrame({"ID_REF": ["p1", "p2", "p3"], "VALUE": [1.5, np.nan, 3.0]})


def sample(accession, first=1.5):
    rows = f"ID_REF\tVALUE\np1\t{first}\np2\tnull\np3\t3\n"
    notes = f"^SAMPLE = {accession}\n{NOTES}#VALUE = RMA, log2\n"
    return f"{notes}!sample_table_begin\n{rows}!sample_table_end\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "file.gz").write_bytes(gzip.compress(text.encode()))
        return rs.read_table(tmp_path / "file.gz", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        sample("GSM7"),
        sample("GSM7").replace("\n", "\r\n"),
        sample("GSM7").replace("\n", "\n\n"),
        sample("GSM7").replace("\t", ",").replace("begin", "begin,"),
        sample("GSM7").replace("!sample_table", "!Sample_Table"),
    ],
    ids=["plain", "windows", "spaced", "spreadsheet", "capitals"],
)
def test_a_soft_table_is_read(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


def test_a_series_matrix_is_read(read):
    text = '!Series_title\t"A, b"\n\n' + '!Sample_title\t"a"\t"b"\n' * 80
    text += '!series_matrix_table_begin\n"ID_REF"\t"GSM1"\t"GSM2"\n"p1"\t1.5\t\n"p2"\t3\t4\n'
    text += "!series_matrix_table_end\n"
    expected = pd.DataFrame({"ID_REF": ["p1", "p2"], "GSM1": [1.5, 3], "GSM2": [np.nan, 4]})
    pd.testing.assert_frame_equal(read(text), expected)
    pd.testing.assert_frame_equal(read(text, header=84), expected)


def test_a_family_file_needs_an_accession(read):
    platform = '^PLATFORM = GPL1\n!platform_table_begin\nID\tTitle\np1\t"5 end\np2\tkinase"\n'
    text = platform + "!platform_table_end\n" + sample("GSM7", 9) + sample("GSM8")
    with pytest.raises(rs.DataError, match=r"3 tables \(GPL1, GSM7, GSM8\).*sheet="):
        read(text)
    pd.testing.assert_frame_equal(read(text, sheet="GSM8"), EXPECTED)
    assert list(read(text, sheet="GPL1")["Title"]) == ['"5 end', 'kinase"']
    with pytest.raises(rs.OptionError, match="GSM9"):
        read(text, sheet="GSM9")
    with pytest.raises(rs.OptionError, match="sheet has no effect"):
        read("a,b\n1,2\n", sheet="GSM8")


def test_a_faulty_file_is_named(read):
    no_rows = "!series_matrix_table_begin\nID_REF\tGSM1\n!series_matrix_table_end\n"
    for text in NOTES, no_rows:
        with pytest.raises(rs.DataError, match="GEO file with notes and no table"):
            read(text)
    with pytest.warns(rs.DataWarning, match="cut short"):
        read(sample("GSM7").removesuffix("!sample_table_end\n"))
    with pytest.raises(rs.DataError, match="line 97 has 3 cells"):
        read(sample("GSM7").replace("p3\t3", "p3\t3\t4"))


@pytest.mark.parametrize("mark", ["", "#"])
def test_any_long_preamble_of_comments_is_passed_over(read, mark):
    notes = "".join(f"## step {k}, as before\n" for k in range(200))
    found = read(f"{notes}{mark}ID_REF\tVALUE\np1\t1.5\np2\t\np3\t3\n")
    pd.testing.assert_frame_equal(found, EXPECTED.rename(columns={"ID_REF": f"{mark}ID_REF"}))
