"""Record what lme4, pbkrtest and GEMMA make of the data in ``tests/mixed_cases.py``, in mixed.json.

Run it with Rscript, plink2 and gemma on the path: python tests/reference/make_mixed.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
import mixed_cases as cases

R = """
suppressMessages(library(lmerTest))
d <- read.csv("d.csv"); d$w <- if (nchar(Sys.getenv("W"))) d$w else 1
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
m <- lmer(as.formula(Sys.getenv("F")), d, weights = w, control = control)
v <- as.data.frame(VarCorr(m)); v <- v[is.na(v$var2), ]
kr <- if (nchar(Sys.getenv("W"))) NULL else unname(coef(summary(m, ddf = "Kenward-Roger"))[, 2:3])
cat(jsonlite::toJSON(list(
  coef = unname(fixef(m)), se = unname(sqrt(diag(as.matrix(vcov(m))))), variances = sort(v$vcov),
  predicted = unname(predict(m, read.csv("new.csv"), allow.new.levels = TRUE)),
  fitted = unname(fitted(m))[1:5], kenward_roger = kr), digits = 8, null = "null"))
"""


def run(line, folder, **more):
    words = line.split() if isinstance(line, str) else line
    return subprocess.run(words, cwd=folder, check=True, capture_output=True, **more).stdout


def lme4(folder):
    cases.repeated().to_csv(folder / "d.csv")
    cases.new_rows().to_csv(folder / "new.csv")
    found = {}
    for name, (formula, weights) in cases.MODELS.items():
        settings = ["env", f"F={formula}", f"W={weights or ''}"]
        found[name] = json.loads(run([*settings, "Rscript", "-e", R], folder))
    return found


def gemma(folder):
    people = cases.families(folder)
    people["y"].to_csv(folder / "y.txt", header=False, index=False)
    people.assign(one=1)[["one", "age"]].to_csv(
        folder / "c.txt", sep=" ", header=False, index=False
    )
    run("plink2 --bfile g --make-rel meanimpute square --bad-freqs --out k", folder)
    run("gemma -bfile g -p y.txt -c c.txt -k k.rel -lmm 1 -o o", folder)
    lines = (folder / "output/o.log.txt").read_text().splitlines()
    log = dict(x[3:].split(" = ", 1) for x in lines if " = " in x)
    table = pd.read_csv(folder / "output/o.assoc.txt", sep="\t", index_col="rs")
    return {
        "kinship": np.loadtxt(folder / "k.rel")[0, :6].tolist(),
        "variances": [float(log[f"{x} estimate in the null model"]) for x in ("vg", "ve")],
        "share": float(log["pve estimate in the null model"]),
        "variants": table.loc[["rs3", "rs50", "rs120"], ["beta", "se"]].T.to_dict("list"),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        found = {"lme4": lme4(Path(name)), "gemma": gemma(Path(name))}
    Path(__file__).with_name("mixed.json").write_text(json.dumps(found) + "\n")
