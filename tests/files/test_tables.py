"""Files as people save them give the clean frame, or a message that says what to do."""

import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import robustsparse as rs

CLEAN = pd.DataFrame(
    {
        "clinic": ["Zürich", "None", "Besançon", "a, b; c"],
        "weight": [2523.5, np.nan, 1021.25, -3.0],
        "age": [19, 33, 20, 21],
        "smokes": [True, False, True, True],
    }
)
CSV, SEMICOLONS = CLEAN.to_csv(index=False), CLEAN.to_csv(index=False, sep=";", decimal=",")


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("table.csv", text)
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return rs.read_table(tmp_path / "table", **options)

    return read


def check(frame):
    pd.testing.assert_frame_equal(frame, CLEAN, check_dtype=False)
    assert [dtype.kind for dtype in frame.dtypes] == ["O", "f", "i", "b"]


VARIANTS = {
    "plain": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CSV.encode()),
    "zip": zipped(CSV),
    "tabs": CLEAN.to_csv(index=False, sep="\t", decimal=","),
    "semicolons": SEMICOLONS,
    "declared": "sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n"),
    "old Mac": CSV.replace("\n", "\r"),
    "title": "Births, 1986\n\nExported by the clinic,,,\n# a, b, c, d\n" + CSV,
    "blank rows": CSV.replace("\n", "\n,,,\n\n"),
    "dashes": CSV.replace("smokes\n", "smokes\n,-,-,-\n"),
    "padded": CSV.replace("weight,", " weight\u00a0, ").replace("19", " 19 "),
    "trailing commas": CSV.replace("\n", ",,\n"),
    "thousands": CSV.replace("2523.5", '"2,523.5"').replace("-3", "−3"),
    "their thousands": SEMICOLONS.replace("2523,5", "2.523,5").replace("1021", "1 021"),
    "repeated names": CSV.replace("Besan", "clinic,weight,age,smokes\nBesan"),
    "R's truth": CSV.replace("True", "TRUE").replace("False", "FALSE"),
}
for spelling in ["NA", ".", "-", "?", "n.a.", "#N/A"]:
    VARIANTS[f"missing {spelling}"] = CSV.replace("None,,", f"None,{spelling},")


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_frame(read, variant):
    check(read(VARIANTS[variant]))


def test_no_digit_is_lost(read):
    values = np.random.default_rng(0).normal(size=200) * np.logspace(-25, 5, 200)
    text = "\n".join(["y", *map(np.format_float_positional, values)])
    np.testing.assert_array_equal(read(text)["y"], values)


def test_row_names_become_the_index(read):
    for text in (
        '"","y","x"\n"85",1,2\n"86",3,4\n',
        '"y" "x"\n"85" 1 2\n"86" 3 4\n',
        "y x\n85 1 2\n86 3 4\n",
    ):
        assert read(text).to_dict() == {"y": {85: 1, 86: 3}, "x": {85: 2, 86: 4}}


def test_a_short_line_is_padded_and_named(read):
    with pytest.warns(rs.DataWarning, match="fewer cells.*line 3,"):
        found = read("y,x,z\n1,2,3\n4,5\n6,7,8\n")
    np.testing.assert_array_equal(found, [[1, 2, 3], [4, 5, np.nan], [6, 7, 8]])


def test_names_may_be_numbers(read):
    assert list(read("y,2019,2020\n1,2,3\n")) == ["y", "2019", "2020"]
    with pytest.warns(rs.DataWarning, match="header=1"):
        assert len(read("a,2019,2020\nb,2,3\n")) == 1
    assert len(read("a,2019,2020\nb,2,3\n", header=1)) == 1


def test_none_among_numbers_is_not_missing(read):
    assert list(read("y,visits\n1,none\n2,1\n3,2\n")["visits"]) == ["none", "1", "2"]


def test_what_was_guessed_or_left_out_is_said(read):
    with pytest.warns(rs.DataWarning, match="cp1252.*Zürich.*encoding="):
        check(read(CSV.encode("cp1252")))
    check(read(CSV.encode("mac_roman"), encoding="mac_roman"))
    for end in ("Total,3541.75,93,\n", "\nSource: the clinic\n"):
        with pytest.warns(rs.DataWarning, match="at the end"):
            check(read(CSV + end))


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        ("y;x\n2.523;1\n987;2\n", "2.523 or 2523.*decimal=", {"decimal": ","}, [2523, 987]),
        ('y,x\n"2,523",1\n987,2\n', "'2,523' in y", {"decimal": "."}, [2523, 987]),
    ],
)
def test_an_ambiguous_file_names_its_option(read, text, message, option, expected):
    with pytest.raises(rs.DataError, match=message):
        read(text)
    assert list(read(text, **option)["y"]) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x\n", "no rows"),
        ("y,x,z\n1,2,3\n4,5,5,6\n6,7,8\n", "line 3 has 4 cells"),
        ("y,x\n1,2,3\n4,5,6\n", "2 names"),
        ("y;x\n1,5;2.5\n", "decimal mark"),
        (gzip.compress(CSV.encode())[:-9], "Cannot read"),
        (bytes(range(9)) * 9, "not text"),
        pytest.param("y,x\n" + "1,2\n" * 2000 + "1\x005,2\n", "line 2002", id="zero byte"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(rs.DataError, match=message):
        read(content)


def test_numbers_never_silently_become_a_factor(tmp_path, births):
    path = tmp_path / "births.csv"
    births.assign(lwt=births["lwt"].astype(str).mask(births.index == 3, "<80")).to_csv(path)
    with pytest.raises(rs.DataError, match="'<80'"):
        rs.gper("bwt ~ lwt", path)
    assert rs.gper("bwt ~ lwt", rs.read_table(path, na_values="<80"), lam=1).nobs == 188
    births.assign(lwt=births["lwt"].astype(str) + " lb").to_csv(path)
    with pytest.warns(rs.DataWarning, match="'182 lb'.*factor"):
        rs.gper("bwt ~ lwt", str(path), lam=100)


def test_workbooks(tmp_path):
    path = tmp_path / "table.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", index=False, header=False)
        texts = CLEAN.assign(age=CLEAN["age"].astype(str))
        texts.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1, na_rep="n/a")
        book.sheets["Data"]["A1"] = "Births"
    check(rs.read_table(path))
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN[:2].to_excel(book, sheet_name="More")
    with pytest.raises(rs.DataError, match=r"'Data', 'More'.*sheet="):
        rs.read_table(path)
    check(rs.read_table(path, sheet="Data"))
    with pytest.raises(rs.OptionError, match="sep has no effect"):
        rs.read_table(path, sep=";")


def test_a_point_in_a_workbooks_text_may_mark_thousands(tmp_path):
    pd.DataFrame({"bwt": ["2.523", "980"]}).to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(rs.DataWarning, match="marks thousands"):
        assert rs.read_table(tmp_path / "t.xlsx")["bwt"].tolist() == [2.523, 980]
    assert rs.read_table(tmp_path / "t.xlsx", decimal=",")["bwt"].tolist() == [2523, 980]


@pytest.mark.parametrize("code", [-99, "-99", "-99.0", [-99.0]])
def test_a_missing_code_is_compared_as_a_number(read, code):
    for text in "y;g\n-99;-99,0\n-99,00;a\n2,5;-99\n", "y,g\n-99,-99.0\n-9.9e1,a\n2.5,-99\n":
        assert read(text, na_values=code).dropna(how="all").count().tolist() == [1, 1]


def test_leading_zeros_are_kept(read):
    rows = "".join(f"{10 + k},{k % 7 + 1},0.5\n" for k in range(100))
    found = read(f"icd,y,x\n{rows}042,07,0\n0042,-,0.25\n")
    assert found["icd"].tolist()[-3:] == ["109", "042", "0042"]
    assert found["x"].dtype == float
    res = rs.gper("y ~ I(icd / 2) + np.log(icd) + I(icd %in% 42)", found, penalty="none")
    numeric = rs.gper(res.model.formula, found.astype(float), penalty="none")
    np.testing.assert_allclose(res.params, numeric.params)


def test_any_column_can_be_kept_as_text(read):
    assert read("icd,y\n4.10,1\n4.1,2\nNA,3\n", text="icd")["icd"].tolist()[:2] == ["4.10", "4.1"]
    with pytest.raises(rs.OptionError, match="Did you mean 'icd'"):
        read("icd,y\n4,1\n", text=["ICD"])


@pytest.mark.parametrize(
    "text", ["F0 I0 20.5\nF1 I1 21\n", "a,b,NA\nc,d,1\n", "a,<80,2.5\nb,90,3\n", "a,u\nb,u\n"]
)
def test_a_first_row_of_data_is_announced(read, text):
    with pytest.warns(rs.DataWarning, match="header=False"):
        assert len(read(text)) == 1
    found = read(text, header=False)
    assert (len(found), found.columns[1]) == (2, "V2")


@pytest.mark.parametrize("names", ["", "FID IID V3\n", "FID\tIID\tV3\n"])
def test_plink_tables_need_no_names(tmp_path, names):
    (tmp_path / "a.pheno").write_text(names + "".join(f"1\t{k}\t{k}\n" for k in range(9)))
    found = rs.read_table(tmp_path / "a.pheno")
    assert (list(found), len(found)) == (["FID", "IID", "V3"], 9)


@pytest.mark.parametrize("note", ['!Series\t"text"\n', 'a, b, "5 inch\n', "\n"])
def test_names_far_down(read, note):
    found = read(note * 201 + "id\ty\tx\n" + "a\t1.5\t2\n" * 3, header=202)
    assert (list(found), len(found)) == (["id", "y", "x"], 3)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    CLEAN.to_excel(tmp_path / "table.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(rs.MissingExtraError, match=r"robustsparse\[excel\]"):
        rs.read_table(tmp_path / "table.xlsx")


def test_a_row_of_missing_values_keeps_its_place(read):
    np.testing.assert_array_equal(read("age\n1\nNA\n5\nNA\n")["age"], [1, np.nan, 5, np.nan])
    found = read("a,b,c\n1,2,3\nNA,NA,\n4,5,6\n-99,-99.0,-99\n", na_values=-99)
    assert found.notna().sum(axis=1).tolist() == [3, 0, 3, 0]


@pytest.mark.parametrize(
    "text", ["age\n1\n\n5\n", 'age\n1\n""\n5\n', "age\n1\n-\n5\n", "id,age\na,1\n,\n\nb,5\n", None]
)
def test_every_row_of_a_file_gets_its_prediction(tmp_path, text):
    res, path = rs.gper("y ~ age", {"age": [0, 1, 2, 3], "y": [0, 2, 5, 6]}, lam=0), tmp_path / "t"
    new = pd.DataFrame({"age": [1, np.nan, 5]})
    if text is None:
        new.to_excel(path := tmp_path / "t.xlsx", index=False)
    else:
        path.write_text(text)
    np.testing.assert_array_equal(res.predict(path), res.predict(new))


def test_typed_commas_beside_calculated_points(read):
    text = 'metres,bmi,grams\n"1,62",22.3,{}\n"1,77",26.0,980\n'
    with pytest.warns(rs.DataWarning, match="metres were read with a decimal comma"):
        np.testing.assert_array_equal(read(text.format(7)), [[1.62, 22.3, 7], [1.77, 26, 980]])
    with pytest.raises(rs.DataError, match=r"2\.523 or 2523"):
        read(text.format(2.523))
    assert read(text.format(2.523), decimal=",").iloc[0].tolist() == [1.62, 22.3, 2523]


def test_zeros_that_pandas_misread(read):
    tiny = 5.397605346934028e-79
    with pytest.warns(rs.DataWarning, match=r"drinks.*taken for 0"):
        assert read(f"drinks,y\n{tiny},1\n2,1e-79\n").to_numpy().tolist() == [[0, 1], [2, 1e-79]]
    data = {"drinks": [tiny, tiny, 1, 2], "y": [0, 1, 3, 4]}
    with pytest.warns(rs.DataWarning, match=r"drinks.*taken for 0"):
        assert rs.gper("y ~ I(drinks > 0)", data, lam=0).params.iloc[1] == pytest.approx(3)


def test_layouts_of_other_programs_are_named(read, tmp_path):
    geo = '!Series_title\t"A"\n!Sample_title\ta\tb\n!series_matrix_table_begin\n'
    geo += "ID_REF\tGSM1\tGSM2\np1\t1.5\t2\np2\t3\t4\n!series_matrix_table_end\n"
    probes = read(geo)
    assert probes.set_index("ID_REF").T["p1"].tolist() == [1.5, 2]
    with pytest.raises(rs.FormulaError, match=r"transposed.*set_index\('ID_REF'\).T"):
        rs.gper("p1 ~ p2", probes)
    read("ID\ta\tb\tc\nPC1\t1\t2\t3\nPC2\t4\t5\t6\n")
    with pytest.raises(rs.DataError, match="transposed"):
        rs.read_pheno(tmp_path / "table")
    with pytest.warns(rs.DataWarning, match=r"Oxford.*in a formula: site"):
        found = read("ID_1 ID_2 missing site hdl\n0 0 0 D P\na a 0 1 1.5\nb b 0 2 NA\n")
    np.testing.assert_array_equal(found["hdl"], [1.5, np.nan])
    with pytest.raises(rs.DataError, match="Oxford"):
        rs.read_pheno(tmp_path / "table")


def test_one_column_below_more_blank_lines_than_it_has_rows(tmp_path):
    (tmp_path / "one.csv").write_text("\n\n\n\nx\n1\n2\n")
    assert rs.read_table(tmp_path / "one.csv").to_dict("list") == {"x": [1, 2]}
