"""What the imputation behind a fit's data means for it: cautions, and sentences for a paper."""

from __future__ import annotations

from collections.abc import Sequence

from ..design.design import Design
from ..design.imputed import Censoring, latest_censoring
from ..design.recipe import formula_of
from ..errors import listing
from ..report.methods import in_prose


def _variables(design: Design) -> list[str]:
    """Return the columns of the data that a formula's response and terms read."""
    recipe = formula_of(design.recipe)
    of_response = [] if recipe.response is None else recipe.response.columns()
    return list(dict.fromkeys([*of_response, *recipe.variables()]))


def _censored_variables(design: Design) -> list[Censoring]:
    """Return the last step of `impute_censored` for each of the model's variables that had one."""
    steps = latest_censoring(design.source.frame)
    used = _variables(design) if steps else []
    return [step for name, step in steps.items() if name in used]


def about_single_imputation(design: Design) -> list[str]:
    """Return a note if a fit has one of the data sets that `impute_censored` made."""
    names = [step.variable for step in _censored_variables(design)]
    if not names:
        return []
    return [
        f"These data hold one imputation of {listing(names)}, so the standard errors are too "
        "small. Give the whole list as data."
    ]


def about_imputation_models(design: Design) -> list[str]:
    """Return a note for each censored variable whose imputation lacked part of the fit's model."""
    notes = []
    variables = _variables(design) if design.source.frame is not None else []
    for step in _censored_variables(design):
        name = step.variable
        lacking = [other for other in variables if other not in (name, *step.predictors)]
        if lacking:
            notes.append(
                f"{name} was imputed without {listing(lacking)}, which weakens their association "
                "and can bias other estimates. Name every variable of the analysis, the outcome "
                "included, in the formula of impute_censored."
            )
        if design.is_related and name == variables[0]:
            notes.append(
                f"{name} was imputed without random effects, which biases the variances and any "
                "spread or tail within groups. Give cluster= in their place."
            )
    return notes


def describe_imputation(designs: Sequence[Design]) -> list[str]:
    """Return the sentences of a methods section on how these data sets were imputed and pooled."""
    first = designs[0]
    steps = _censored_variables(first)
    sentences = [_describe_censoring(step) for step in steps]
    if steps:
        subject = "That" if len(steps) == 1 else "Each"
        sentences.append(
            f"{subject} model was a censored regression for the median and the logarithm of the "
            "scale, with sinh-arcsinh errors (Jones and Pewsey, 2009), whose coefficients were "
            "drawn anew for each imputation."
        )
    censored = {step.variable for step in steps}
    others = [name for name in _differing_variables(designs) if name not in censored]
    if others or not steps:
        subject = f" of {in_prose(others)}" if others else ""
        sentences.append(f"Missing values{subject} were multiply imputed [say by what method].")
    sentences.append(
        f"The analysis was repeated in each of {len(designs):,} imputed data sets. Estimates were "
        "pooled by Rubin's rules (Rubin, 1987), with small-sample degrees of freedom (Barnard and "
        "Rubin, 1999)."
    )
    return sentences


def _describe_censoring(step: Censoring) -> str:
    """Return a sentence on how many values of one variable were imputed, and from what model."""
    by_state = {
        "at or below the lower limit": step.n_below,
        "at or above the upper limit": step.n_above,
        "missing": step.n_missing,
    }
    counts = [
        f"{count:,} ({count / step.n_rows:.1%}) were {state}"
        for state, count in by_state.items()
        if count
    ]
    design = {
        "weights": step.is_weighted,
        "strata": step.is_stratified,
        "clusters": step.is_clustered,
    }
    parts = [name for name, is_used in design.items() if is_used]
    allowing = f", allowing for the {in_prose(parts)}" if parts else ""
    return (
        f"Of {step.n_rows:,} values of {step.variable}, {in_prose(counts)}. They were multiply "
        f"imputed from the model {step.formula}{allowing}."
    )


def _differing_variables(designs: Sequence[Design]) -> list[str]:
    """Return the model's variables whose values differ between the data sets, if they are known."""
    frames = [design.source.frame for design in designs]
    if any(frame is None for frame in frames):
        return []
    first, *others = (frame.rename(columns=str) for frame in frames if frame is not None)
    names = [name for name in _variables(designs[0]) if name in first]
    return [name for name in names if not all(first[name].equals(x.get(name)) for x in others)]
