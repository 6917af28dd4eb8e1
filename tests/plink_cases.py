"""Seeded filesets, lists and tables of traits, in the spellings that PLINK 2 allows."""

import hashlib
import random
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd

import robustsparse as rs

COUNT, N, P = 300, 14, 12
KINDS = {
    "number": ["1.5", "-2", "+3", "1e1", ".5", "0", "7.", "-9", "-9.0", "NA", "nan", "NaN", "na"],
    "status": ["1", "2", "2", "0", "-9", "NA", "1.0", "2.0"],
    "category": ["north", "South", "a-b", "x#1", "none", "NONE"],
}
FIRST = {"number": ["4.25", "-1"], "status": ["2", "0"], "category": ["north", "South"]}


def bits(marks):
    return int(sum(1 << k for k, mark in enumerate(marks) if mark))


def places(case, positions):
    return bits([x in positions for x in case.positions])


def digest(table):
    def spelt(x):
        try:
            return "" if pd.isna(x) else f"{float(x):g}"
        except ValueError:
            return x

    return hashlib.sha256(repr(list(map(spelt, table.to_numpy().ravel()))).encode()).hexdigest()[:8]


def _text(rng, rows, above=()):
    """Fields part at any run of spaces and tabs, and lines end as on any system."""
    gaps = rng.choice([[" "], ["\t"], [" ", "\t", "  ", " \t"]])
    lead, end = rng.choice(["", "", " "]), rng.choice(["\n", "\n", "\r\n", " \n"])
    lines = ["".join(f"{rng.choice(gaps) * bool(k)}{x}" for k, x in enumerate(row)) for row in rows]
    lines = [x if x[0] == "#" else lead + x for x in lines]
    return (end.join([*above, *lines]) + rng.choice([end, end, ""])).encode()


def _spelt(rng, code, autosomes):
    others = ["X", "Y", "XY", "MT"]
    if code in others:
        short = {"X": ["0X"], "Y": ["0Y"], "MT": ["M", "0M"]}.get(code, [])
        code = rng.choice([code, code.lower(), str(autosomes + 1 + others.index(code)), *short])
    elif code.isdigit() and rng.random() < 0.2:
        code = code.zfill(2)
    return code if code.startswith("contig") else rng.choice(["", "", "chr", "Chr", "CHR"]) + code


def _fileset(rng, stem, case, calls, swapped):
    calls = np.where(swapped, 2 - calls, calls)
    codes = np.select([calls == 2, calls == 1, calls == 0], [0, 2, 3], 1).T
    codes = np.pad(codes, ((0, 0), (0, -N % 4))).reshape(P, -1, 4) << np.array([0, 2, 4, 6])
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + codes.sum(2).astype("u1").tobytes())
    names = {x: _spelt(rng, x, case.autosomes or 22) for x in dict.fromkeys(case.codes)}
    morgans = rng.choice([["0"], ["0.25"], []])
    variants = zip(case.codes, case.ids, case.positions, case.alleles, swapped, strict=True)
    rows = [[names[c], i, *morgans, k, *(a[::-1] if s else a)] for c, i, k, a, s in variants]
    stem.with_suffix(".bim").write_bytes(_text(rng, rows, rng.choice([[], [], ["##a note"]])))
    traits = rng.choice([["-9"], ["-9"], ["1.5", "NA"], []])
    people = zip(case.fids, case.iids, case.sexes, strict=True)
    stem.with_suffix(".fam").write_bytes(
        _text(rng, [[f, i, 0, 0, s, *traits] for f, i, s in people])
    )


def _people(rng, case, chosen, names, values):
    """Return rows under any header that PLINK knows, or none."""
    headers = [["#FID", "IID"], ["FID", "IID"], ["#FID", "IID", "SID"], []]
    header = rng.choice(headers + [["#IID"], ["IID"]] * (case.fids[0] == "0"))
    ids = [[case.fids[k], case.iids[k], "0"] for k in chosen]
    ids = [x[1:2] if len(header) == 1 else x[: len(header) or 2] for x in ids]
    return [header + names] * bool(header) + [x + y for x, y in zip(ids, values, strict=True)]


def _filters(rng, case, folder):
    case.options, case.flags = {}, []
    if rng.random() < 0.5:
        named = rng.sample(sorted(set(case.codes)), 3)
        words = [_spelt(rng, x, case.autosomes or 22) for x in named] + ["1-9"] * rng.randint(0, 1)
        case.options["chrom"] = rng.choice([words, ",".join(words)])
        case.flags += ["--chr", *words]
    elif rng.random() < 0.6:
        ids = rng.sample([x for x in case.ids if x != "."], 7)
        (folder / "extract").write_bytes(_text(rng, [ids[:1], ids[1:4], [ids[0], *ids[4:]]]))
        case.options["extract"] = folder / "extract"
        case.flags += ["--extract", "extract"]
    if rng.random() < 0.5:
        chosen = rng.sample(range(N), 10)
        rows = _people(rng, case, [*chosen, chosen[0]], [], [[]] * 11)
        (folder / "keep").write_bytes(_text(rng, rows))
        case.options["keep"] = folder / "keep"
        case.flags += ["--keep", "keep"]
    if rng.random() < 0.5:
        case.options["maf"] = rng.choice([0.1, 0.2, 0.25])
        case.flags += ["--maf", str(case.options["maf"])]


def write(seed, folder):
    """Write the fileset g, a second cohort, lists to filter by, and traits; return their facts."""
    rng, case = random.Random(seed), SimpleNamespace()
    case.autosomes = rng.choice([None, None, None, 19, 29])
    known = ["0", "1", "2", "9", "17", str(case.autosomes or 22), "X", "Y", "XY", "MT", "contig_7"]
    case.codes = [x for k in sorted(rng.sample(range(len(known)), 6)) for x in [known[k]] * 2]
    case.ids, case.positions = [f"rs{j}" for j in range(P)], [100 * (j + 1) for j in range(P)]
    for j in rng.sample(range(P), rng.choice([0, 0, 2])):
        case.ids[j] = rng.choice([".", ".", case.ids[j - 1]])
    if rng.random() < 0.2:
        case.positions[rng.randrange(P)] *= -1
    case.alleles = [
        rng.choice([["A", "G"], ["C", "T"], ["T", "TA"], ["G" * 30, "G"]]) for _ in case.ids
    ]
    case.iids = [rng.choice([f"p{k}", f"00{k}", f"{k + 1}", f"{k}.0", f"a_{k}#"]) for k in range(N)]
    case.iids[3] = rng.choice(["NA", "p3"])
    case.fids = rng.choice([["0"] * N, case.iids, [f"f{k // 3}" for k in range(N)]])
    case.sexes = ["1"] * 4 + [rng.choice(["1", "2", "2", "0", "M", "F"]) for _ in range(N - 4)]

    def calls():
        found = np.array(
            [[rng.choice([0, 0, 1, 2, 2, np.nan]) for _ in range(P)] for _ in range(N)]
        )
        found[-2:] = [[0], [2]]
        return found

    _fileset(rng, folder / "g", case, calls(), [False] * P)
    is_named = "." not in case.ids and len(set(case.ids)) == P
    _fileset(
        rng, folder / "second", case, calls(), [is_named and rng.random() < 0.3 for _ in case.ids]
    )
    _filters(rng, case, folder)

    case.kinds = [rng.choice(list(KINDS)) for _ in range(rng.randint(1, 3))]
    values = [
        [FIRST[x][k] if k < 2 else rng.choice(KINDS[x]) for x in case.kinds] for k in range(12)
    ]
    names = [f"t{k}" for k in range(len(case.kinds))]
    rows = _people(rng, case, rng.sample(range(N), 12), names, values)
    above = rng.choice([[], [], ["##made by a program", "# of ours"]])
    as_csv = rows[0][-1] == names[-1] and rng.random() < 0.2
    text = "".join(f"{x}\n" for x in [*above, *map(",".join, rows)]).encode()
    (folder / "traits").write_bytes(text if as_csv else _text(rng, rows, above))
    return case


def fit(case, folder):
    """Return a ridge fit, in which every variant has a weight."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rs.RobustSparseWarning)
        G = rs.read_plink(folder / "g", autosomes=case.autosomes)
        return rs.sales(X=G, y=np.arange(N) % 5, l1_ratio=0, lam=0.1)
