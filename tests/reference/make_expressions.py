"""Writes expressions.json: seeded formulas over all that the manual lists, with R's designs.

From the repository's root: python tests/reference/make_expressions.py [count] [seed] [file]
"""

import json
import random
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
R = """
library(splines); invisible(Sys.setlocale("LC_COLLATE", "C"))
given <- commandArgs(TRUE)
d <- read.csv(given[1]); names(d)[names(d) == "odd"] <- "HLA-A"
d$f <- factor(d$f, c("lo", "mid", "hi"))
for (text in readLines(given[2])) {
  found <- try(silent = TRUE, suppressWarnings({
    frame <- model.frame(as.formula(text), d, drop.unused.levels = TRUE)
    X <- model.matrix(terms(frame), frame)
    offset <- if (is.null(model.offset(frame))) 0 else model.offset(frame)
    stopifnot(nrow(X) > 9, ncol(X) > 0, all(is.finite(X)), all(abs(X) < 1e9), is.finite(offset))
    wave <- sin(as.numeric(rownames(frame))^2)
    span <- if (ncol(X) < nrow(X)) sum(qr.fitted(qr(X), wave)^2) else NA
    list(text, nrow(X), sum(wave * offset), span, I(sort(unname(colSums(X * wave)))))
  }))
  if (inherits(found, "try-error")) found <- list(text)
  cat(jsonlite::toJSON(found, digits = I(9), auto_unbox = TRUE, na = "null"), "\\n")
}
"""
# In a rule, each capital word in angle brackets is replaced by one of its own rules.
RULES = {
    "COLUMN": "x; z; k; m; u; `HLA-A`; x; k",
    "CONSTANT": "2; 3; 0.5; 10; 2L; -1; 1e1; .25; pi; TRUE; 0",
    "NUMBER": """<COLUMN>; <COLUMN>; <COLUMN>; <NUMBER> <OP> <EITHER>; <EITHER> <OP> <NUMBER>;
        <EITHER> <OP> <NUMBER> <OP> <EITHER>; <NUMBER> <OP> <EITHER>; -<NUMBER>; (<NUMBER>);
        <NUMBER>^<POWER>; (<TRUTH>) <OP> <EITHER>; <COLUMN> * !<TRUTH>; <CALL>; <CALL>;
        <NUMBER> <OP> <SUMMARY>; <COLUMN> <OP> <COLUMN> %in% <SET>""",
    "EITHER": "<NUMBER>; <CONSTANT>; <CONSTANT>",
    "OP": "+; -; *; /; %%; %/%; *",
    "POWER": "2; -1; 0.5; k; 2^-1; 0",
    "CALL": """<UNARY>(<NUMBER>); <UNARY>(<NUMBER>); log(<NUMBER>, 2); log(<NUMBER>, base=10);
        round(<NUMBER>, 1); round(<NUMBER>, digits=-1); pmin(<NUMBER>, <EITHER><NARM>);
        pmax(<EITHER>, <NUMBER>, <EITHER><NARM>); ifelse(<TRUTH>, <NUMBER>, <EITHER>);
        ifelse(<TRUTH>, NA, <NUMBER>); ifelse(<TRUTH>, <TRUTH>, 2); as.numeric(<TRUTH>);
        as.integer(<NUMBER>); ifelse(is.na(m), <SUMMARY>, m)""",
    "UNARY": "log; sqrt; exp; abs; floor; ceiling; round; trunc; sign; log1p; log2; log10; sin",
    "NARM": "; , na.rm=TRUE; , na.rm=T; , na.rm=FALSE",
    "SUMMARY": """<OF>(<COLUMN><NARM>); <OF>(<COLUMN>, na.rm=TRUE); max(x, z, 3); min(m, k<NARM>);
        quantile(<COLUMN>, 0.3<NARM>); quantile(x, probs=.75)""",
    "OF": "mean; median; sd; var; min; max; sum; IQR",
    "SET": "c(1, 3); 1:2; c(2, NA); 2; c(0, 1); -1:2; seq(1, 4, 2); c(1:2, 4); (1 + 1):3",
    "TRUTH": """<NUMBER> <VERSUS> <EITHER>; <COLUMN> <VERSUS> <EITHER>; <TRUTH> & <TRUTH>;
        <TRUTH> | <TRUTH>; !<TRUTH>; (<TRUTH>); b; is.na(<NUMBER>); <NUMBER> %in% <SET>;
        <TEXT> == <LEVEL>; <LEVEL> != <TEXT>; <TEXT> %in% c(<LEVEL>, <LEVEL>); b == TRUE;
        k == "2"; b %in% c(1); is.na(<TEXT>); b & NA; g == h; k %in% <SET> == b; g > 'a';
        factor(k) == 2; b %in% TRUE""",
    "VERSUS": ">; <; >=; <=; ==; !=",
    "TEXT": "g; h; f",
    "LEVEL": "'a'; \"b\"; 'hi'; 'lo'; NA; 1",
    "FACTOR": """<TEXT>; <TEXT>; b; factor(<CODE>); as.factor(<CODE>); <CUT>; <CUT>;
        relevel(factor(g), ref='b'); relevel(f, 'hi'); relevel(factor(k), ref="3"); relevel(f, 2);
        factor(k, levels=c(3, 1, 2)); factor(k, labels=c('p', 'q', 'q', 'r')); factor(m, 3:1);
        factor(g, c('c', 'a'), c('x', 'y')); C(factor(k), <CONTRAST>); C(f, <CONTRAST>);
        C(factor(k), <COUNTED>(4)); C(f, <COUNTED>(3)); C(f, contr.treatment(3, base=2));
        ifelse(<TRUTH>, 'yes', 'no'); ifelse(<TRUTH>, g, 'd'); ifelse(<TRUTH>, k, 'none');
        I(<TRUTH>); I(<TRUTH>); (<COLUMN> <VERSUS> <EITHER>); is.na(m); factor(k, labels='L')""",
    "CODE": "k; m; g; b; k %% 2; x %/% 20; k * 0.1 + m * 0.2; f; round(z)",
    "CONTRAST": "contr.sum; sum; helmert; contr.helmert; poly; contr.poly; treatment; contr.SAS",
    "COUNTED": "contr.sum; contr.helmert; contr.poly; contr.treatment",
    "CUT": """cut(<COLUMN>, 3<CLOSED>); cut(x, c(20, 35, 50, Inf)<CLOSED>); cut(k, 1:4<CLOSED>);
        cut(x, seq(20, 70, 25)<CLOSED>); cut(x, breaks=seq(from=20, to=70, length.out=4));
        cut(<COLUMN>, quantile(<COLUMN>, c(0, .5, 1), na.rm=TRUE)<CLOSED>);
        cut(x, quantile(x, probs=0:4/4), include.lowest=TRUE); cut(z, c(-Inf, 0, Inf), c('n', 'p'));
        cut(x, quantile(x, seq(0, 1, by=0.2)), include.lowest=T, labels=FALSE)""",
    "CLOSED": "; , right=FALSE; , include.lowest=TRUE; , right=F, include.lowest=T",
    "BASIS": """bs(<SMOOTH>, 3); bs(<SMOOTH>, df=5); bs(<SMOOTH>, df=4, degree=2); ns(<SMOOTH>, 3);
        splines::ns(<SMOOTH>, df=2); bs(x, knots=c(35, 50)); ns(x, knots=quantile(x, 1:2/3));
        ns(x, 3, Boundary.knots=c(25, 60)); bs(x, 4, Boundary.knots=range(x)); poly(<SMOOTH>, 2);
        poly(<SMOOTH>, degree=3, raw=TRUE); stats::poly(x, 2); scale(<NUMBER>); cbind(x, <NUMBER>);
        scale(<COLUMN>, center=FALSE); scale(<COLUMN>, scale=FALSE); scale(x, 40, 10);
        bs(x, degree=1, df=3); ns(z, df=3, intercept=TRUE); I(poly(x, 2) * z)""",
    "SMOOTH": "x; z; u; log(x); x + z",
    "ATOM": "<COLUMN>; <COLUMN>; <FACTOR>; <FACTOR>; <BASIS>; I(<NUMBER>); <CALL>",
    "PLAIN": "x; z; u; g; f; b; x; g; log(x); poly(z, 2)",
    "TERMS": """<PLAIN>; <PLAIN>; <TERMS> + <TERMS>; <TERMS>:<TERMS>; <TERMS> * <TERMS>; (<TERMS>);
        <TERMS> - <TERMS>; <TERMS>/<TERMS>; <TERMS> %in% <TERMS>; (<TERMS> + <TERMS>)^2;
        (<TERMS> + <TERMS>); <PLAIN>^2""",
    "END": "; ; ; - 1; + 0; + offset(z); + offset(log(x)) + offset(u); + 1",
    "FORMULA": """I(<NUMBER>); I(<NUMBER>); I(<TRUTH>); <FACTOR>; <BASIS>; <CALL>; <TERMS> <END>;
        <TERMS> <END>; <ATOM> + <ATOM> <END>; <ATOM> * <ATOM>; . - <PLAIN> <END>""",
}
RULES = {name: [" ".join(x.split()) for x in text.split(";")] for name, text in RULES.items()}


def grow(name, rng, depth=0):
    rules = RULES[name]
    text = rng.choice(rules if depth < 4 else [x for x in rules if f"<{name}>" not in x][:3])
    while found := [x for x in RULES if f"<{x}>" in text]:
        text = text.replace(f"<{found[0]}>", grow(found[0], rng, depth + 1), 1)
    return text


def answers(count, seed):
    rng, formulas = random.Random(seed), {}
    while len(formulas) < count:
        if len(text := f"y ~ {grow('FORMULA', rng)}".strip()) < 90:
            formulas[text] = None
    with tempfile.NamedTemporaryFile("w") as file, tempfile.NamedTemporaryFile("w") as script:
        print(*formulas, sep="\n", file=file, flush=True)
        print(R, file=script, flush=True)
        command = ["Rscript", script.name, HERE / "expressions.csv", file.name]
        return list(map(json.loads, subprocess.check_output(command, text=True).splitlines()))


if __name__ == "__main__":
    count, seed, target = (
        sys.argv[1:] + ["600", "0", HERE / "expressions.json"][len(sys.argv) - 1 :]
    )
    lines = (json.dumps(case, separators=(",", ":")) for case in answers(int(count), int(seed)))
    Path(target).write_text("[\n" + ",\n".join(lines) + "\n]\n")
