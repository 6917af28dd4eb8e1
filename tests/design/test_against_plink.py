"""We read, filter and score 300 seeded filesets as plink2 does; see reference/make_plink.py."""

import numpy as np
import plink_cases as cases
import pytest
from cases import reference

import robustsparse as rs

ANSWERS = reference("plink.json")["cases"]
pytestmark = pytest.mark.filterwarnings("ignore::robustsparse.DataWarning")


@pytest.mark.parametrize("seed", range(len(ANSWERS)))
def test_as_plink2(seed, tmp_path):
    case, expected = cases.write(seed, tmp_path), ANSWERS[seed]
    G = rs.read_plink(tmp_path / "g", autosomes=case.autosomes, **case.options)
    assert cases.places(case, set(G.variants["position"])) == expected["variants"]
    assert cases.bits([x in G.index for x in case.iids]) == expected["people"]

    table = rs.read_pheno(tmp_path / "traits", case_control=[])
    status = [name for name, kind in zip(table, case.kinds, strict=True) if kind == "status"]
    for flag, found in ("--covar", table), ("--pheno", rs.read_pheno(tmp_path / "traits", status)):
        found = found.set_axis(found.index.get_level_values("IID")).reindex(case.iids)
        assert cases.digest(found) == expected[flag]

    res = cases.fit(case, tmp_path)
    second = rs.read_plink(tmp_path / "second", autosomes=case.autosomes)
    score = res.predict(X=second)[:4] - res.params["Intercept"]  # of four men
    np.testing.assert_allclose(score, expected["score"], atol=6e-4)
