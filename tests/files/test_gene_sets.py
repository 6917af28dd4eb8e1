"""GMT files of gene sets."""

import gzip

import pytest

import robustsparse as rs

PLAIN = "APOPTOSIS\thttp://x/y\tTP53\tBAX\tCASP3\nCell cycle, mitotic\t\tTP53\tCDK1\n"
SETS = {"APOPTOSIS": ["TP53", "BAX", "CASP3"], "Cell cycle, mitotic": ["TP53", "CDK1"]}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode(),
        PLAIN.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        gzip.compress(PLAIN.encode()),
        PLAIN.replace("Cell cycle, mitotic", '"Cell cycle, mitotic"').encode(),
        PLAIN.replace("TP53", "TP53,1.0").encode(),
        ("# a comment\n" + PLAIN.replace("BAX", " BAX\tTP53") + PLAIN).encode(),
    ],
)
def test_the_forms_of_a_gmt_file_give_the_same_sets(content, tmp_path):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert rs.read_gmt(tmp_path / "sets.gmt") == SETS


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PLAIN.replace("\t", ","), "line 1 .* tabs"),
        (PLAIN + "APOPTOSIS\t\tBCL2\n", "line 3 gives other genes"),
        ("A\tTP53\nA\tBAX\n", "no gene set"),
        ("", "no gene set"),
    ],
)
def test_what_is_no_gmt_file_is_refused(text, cause, tmp_path):
    (tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(rs.DataError, match=cause):
        rs.read_gmt(tmp_path / "sets.gmt")
