"""Record what plink2 makes of the filesets in ``tests/plink_cases.py``, in plink.json.

Run it from the project's root, with plink2 on the path: python tests/reference/make_plink.py
"""

import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
import plink_cases as cases


def plink(folder, *flags, species=()):
    command = ["plink2", "--threads", "1", "--memory", "700", "--bfile", "g", "--out", "o"]
    command += ["--allow-extra-chr", "--nonfounders", "--no-psam-pheno", *species, *flags]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if ended.returncode:
        raise RuntimeError(f"{' '.join(command)}: {ended.stderr}")


def table(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, quoting=3)


def answers(seed, folder):
    case = cases.write(seed, folder)
    species = ["--chr-set", str(case.autosomes)] if case.autosomes else []
    plink(folder, *case.flags, "--make-just-pvar", "--make-just-psam", species=species)
    lines = [x.split("\t") for x in (folder / "o.pvar").read_text().splitlines() if x[0] != "#"]
    found = {"variants": cases.places(case, [int(x[1]) for x in lines])}
    people = table(folder / "o.psam").rename(columns=lambda x: x.lstrip("#"))
    found["people"] = cases.bits([x in set(people["IID"]) for x in case.iids])

    for flag, out, suffix in (
        ("--pheno", "--make-just-psam", "psam"),
        ("--covar", "--write-covar", "cov"),
    ):
        plink(folder, flag, "traits", out, species=species)
        values = table(folder / f"o.{suffix}").iloc[:, -len(case.kinds) :]
        found[flag] = cases.digest(values.mask(values.isin(["NA", "NONE"])))

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        cases.fit(case, folder).write_score(folder / "score", folder / "freq")
    advice = [x for w in said for x in str(w.message).partition("same names with ")[2].split()]
    advice = [x.strip("'.") for x in advice]
    for name in ("bed", "bim", "fam"):
        (folder / f"second.{name}").replace(folder / f"g.{name}")
    score = ["--score", "score", "1", "2", "3", "header", "cols=scoresums", "--read-freq", "freq"]
    plink(folder, *advice, *score, species=species)
    found["score"] = [round(float(x), 3) for x in table(folder / "o.sscore").iloc[:4, -1]]
    return found


if __name__ == "__main__":
    rows = []
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else cases.COUNT):
        with tempfile.TemporaryDirectory() as name:
            rows.append(json.dumps(answers(seed, Path(name)), separators=(",", ":")))
    version = subprocess.run(["plink2", "--version"], capture_output=True, text=True).stdout.strip()
    text = f'{{"source": "{version}", "cases": [\n' + ",\n".join(rows) + "\n]}\n"
    Path(__file__).with_name("plink.json").write_text(text)
