"""Record plink2's --glm for the studies in ``tests/glm_cases.py``, in glm.json.

Run it from the project's root, with plink2 on the path: python tests/reference/make_glm.py
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
import glm_cases as cases


def answers(seed, folder):
    covariates = cases.write(seed, folder)
    words = "plink2 --threads 1 --memory 700 --bfile g --pheno traits --covar traits --out o"
    words += " --covar-variance-standardize"  # or this version sees a correlation that is not there
    command = [*words.split(), "--glm", "hide-covar", "omit-ref", "--pheno-name", *cases.TRAITS]
    subprocess.run(
        [*command, "--covar-name", *covariates], cwd=folder, check=True, capture_output=True
    )
    tables = (pd.read_csv(folder / f"o.{name}.glm.linear", sep="\t") for name in cases.TRAITS)
    return [
        x.set_index("ID").sort_index()[["OBS_CT", "BETA", "SE"]].to_numpy().tolist() for x in tables
    ]


if __name__ == "__main__":
    rows = []
    for seed in range(cases.COUNT):
        with tempfile.TemporaryDirectory() as name:
            rows.append(json.dumps(answers(seed, Path(name)), separators=(",", ":")))
    version = subprocess.run(["plink2", "--version"], capture_output=True, text=True).stdout.strip()
    text = f'{{"source": "{version}", "cases": [\n' + ",\n".join(rows) + "\n]}\n"
    Path(__file__).with_name("glm.json").write_text(text)
