"""What one fit did, in the sentences of a paper's methods section.

Every sentence is chosen from the fit's settings and from the route that its inference took. A
citation is written as its key in `REFERENCES`.
"""

from __future__ import annotations

import numpy as np

from ..design.recipe import formula_of
from ..design.values import Bools
from ..inference.core.wald import ALPHA
from ..record.record import Description
from ..record.spec import MEAN
from ..report.methods import in_prose
from ..report.tables import number
from ..tuning.delta import AUTOMATIC
from ..version import __version__
from .group_findings import global_test_weight
from .imputation import singly_imputed
from .record_parts import FitWithInference
from .request import CompositeSettings, HuberSettings, ShiftSettings

_CRITERIA = {
    "aic": "Akaike's information criterion",
    "bic": "the Bayesian information criterion",
    "ebic": "the extended Bayesian information criterion (Chen and Chen, 2008)",
}
_CONCAVE = {
    "scad": "the SCAD penalty (Fan and Li, 2001)",
    "mcp": "the minimax concave penalty (Zhang, 2010)",
}


def describe(fit: FitWithInference) -> Description:
    """Return the description of a fit; for a refit, also of how its terms were selected."""
    selector = fit.selector or fit
    steps = [
        *_data(fit),
        *_related_rows(fit),
        *_loss(selector),
        *_curves(fit),
        *_selection(selector),
        *_estimates(fit),
        *_standard_errors(fit),
        *_density(fit),
        *_untested(fit),
    ]
    return Description(
        model=f"of {fit.spec.design.response} by {_method(selector)}.",
        steps=steps,
        findings=_findings(fit),
        single_imputation=_single_imputation(fit),
        software=f"We used the Python package robustsparse, version {__version__}.",
    )


def _single_imputation(fit: FitWithInference) -> list[str]:
    names = singly_imputed(fit.spec.design)
    if not names:
        return []
    return [
        f"Some values of {in_prose(names)} were imputed once, which the standard errors ignore."
    ]


def _method(fit: FitWithInference) -> str:
    """Return the name of the method, with its source."""
    request = fit.request
    settings = request.settings
    if isinstance(settings, ShiftSettings):
        return f"least squares with a shift for each outlier ({request.paper})"
    if isinstance(settings, CompositeSettings):
        return f"composite quasi-likelihood ({request.paper})"
    if request.target == "quantile":
        return f"quantile regression ({request.paper})"
    if request.target == "mean":
        return f"robust regression ({request.paper})"
    if fit.spec.is_coupled:
        return f"coupled expectile regression ({request.paper})"
    if request.tau != 0.5:
        papers = "Newey and Powell, 1987" + (f"; {request.paper}" if fit.has_selected else "")
        return f"expectile regression ({papers})"
    name = "generalized least squares" if fit.spec.design.is_related else "least squares"
    if request.has_delta:
        name = "robust regression"
    return f"penalized {name} ({request.paper})" if fit.has_selected else name


def _data(fit: FitWithInference) -> list[str]:
    """Describe the terms, and the rows that were fitted and left out."""
    design = fit.spec.design
    n_columns = design.n_matrix_columns or len(design.names)
    kind = "predictors" if design.variants is None else "variants"
    model = f"had {n_columns:,} {kind}"
    if design.formula is not None:
        model = f"was {' '.join(design.formula.split())}"
        if design.n_matrix_columns:
            model += f", with {n_columns:,} further {kind}"
    sentences = []
    if n_collections := np.sum(fit.spec.by_group(fit.spec.collections, MEAN)):
        sentences.append(f"The predictors formed {n_collections:,} groups [say how].")
    if left_out := fit.spec.chosen_labels(_is_left_out(fit)):
        sentences.append(f"An infinite penalty kept {in_prose(left_out)} out of every estimate.")
    if fit.spec.is_coupled:
        terms = "the terms after the bar" if len(design.sides) > 1 else "the same terms"
        sentences.append(
            f"The distance from the mean to the expectile, or scale, measures the spread and had "
            f"{terms}."
        )
    is_weighted = np.ptp(design.weights[design.weights > 0]) > 0
    rows = f"{fit.estimates.nobs:,} {'weighted ' if is_weighted else ''}observations"
    if design.n_outside_subset:
        rows += " in a subgroup [define it]"
    if design.dropped:
        rows += f", after {design.dropped:,} with missing values had been left out"
    return [f"The model {model}, and was fitted to {rows}.", *sentences]


def _is_left_out(fit: FitWithInference) -> Bools:
    """Mark the penalty groups that the user's infinite penalty factors keep out of the model."""
    return np.isinf((fit.selector or fit).task.factors)


def _loss(fit: FitWithInference) -> list[str]:
    """Describe whatever makes the loss robust, and a second tail."""
    settings = fit.request.settings
    sentences = []
    if isinstance(settings, HuberSettings):
        loss = "Huber's loss (Huber, 1964)"
        if settings.is_catoni:
            loss = "Catoni's loss (Catoni, 2012)"
        threshold = {
            "given": f"of {number(fit.estimates.delta or np.nan)}",
            "automatic": f"of {AUTOMATIC:g} robust standard deviations of a pilot fit's residuals",
            "tuned": f"chosen by {_criterion(fit)}",
        }[settings.delta_source]
        sentences.append(
            f"Large residuals were downweighted by {loss}, at a threshold {threshold}."
        )
    if isinstance(settings, ShiftSettings):
        sigma = "estimated" if settings.estimates_sigma else "given"
        sentences.append(
            f"Outliers were flagged by the {settings.threshold_name} thresholding rule, with the "
            f"standard deviation of the other errors {sigma}."
        )
    if isinstance(settings, CompositeSettings):
        assert fit.fit.mixture is not None
        weights = {
            "optimal": "weights that minimize the slopes' estimated variance",
            "equal": "equal weights",
            None: "given weights",
        }[settings.weighting]
        step = ", followed by one Newton step with free weights" if fit.fit.mixture.one_step else ""
        losses = in_prose(fit.fit.mixture.parts)
        sentences.append(f"The losses {losses} shared their slopes, and had {weights}{step}.")
    if fit.spec.is_coupled and len(fit.fit.loss.loadings) > 2:
        sentences.append("The opposite tail was fitted too, as a multiple of the same scale.")
    return sentences


def _related_rows(fit: FitWithInference) -> list[str]:
    """Describe any random effects and kinship."""
    design = fit.spec.design
    relatedness = fit.request.relatedness
    if relatedness is None:
        return []
    terms = zip(formula_of(design.recipe).random, design.levels, strict=True)
    effects = [
        f"random effects ({', '.join(term.effects)}) for the {len(levels.labels):,} levels of "
        f"{term.name}"
        for term, levels in terms
    ]
    if design.kinship is not None:
        approximated = "an approximated" if fit.request.genome.sketches_kinship(design) else "a"
        effects.append(f"a random effect that follows {approximated} kinship matrix")
    sentences = [
        f"The model had {in_prose(effects)}, whose variances were estimated by restricted maximum "
        "likelihood (Patterson and Thompson, 1971)."
    ]
    if relatedness.winsorized_count:
        sentences.append("Outlying residuals were winsorized before that.")
    if fit.spec.is_coupled:
        sentences.append("The scale was fitted to the residuals beyond the random effects.")
    elif relatedness.tail is not None:
        sentences.append(
            f"The {fit.request.target} is that given the random effects, and was estimated by one "
            "Newton step from the mixed model of the mean."
        )
    return sentences


def _curves(fit: FitWithInference) -> list[str]:
    if not fit.estimates.curves:
        return []
    return [
        "Each s() term was a penalized natural cubic spline (Wahba, 1978), averaged over its "
        "smoothness by the restricted likelihood."
    ]


def _criterion(fit: FitWithInference) -> str:
    """Return the criterion by which the fit was tuned."""
    search = fit.fit.search
    select = fit.fit.select or search.select or "cv"
    if select in _CRITERIA:
        return _CRITERIA[select]
    if search.validation is not None or search.folds is None:
        return "the loss in a validation set"
    return f"{len(np.unique(search.folds))}-fold cross-validation"


def _penalty(fit: FitWithInference) -> str:
    """Return the name of the penalty, with its source."""
    penalty = fit.task.penalty
    has_groups = any(grouping.sizes.max(initial=1) > 1 for grouping in fit.spec.groupings)
    sparse_group = fit.task.layout.groups.sparse_group
    if penalty.kind in _CONCAVE:
        name = f"{_CONCAVE[penalty.kind]} of concavity {penalty.concavity:g}"
    elif fit.request.is_adaptive:
        name = "the adaptive lasso (Zou, 2006)"
    elif sparse_group:
        name = f"the sparse-group lasso (Simon et al., 2013) with a lasso share of {sparse_group:g}"
    elif penalty.l1_ratio == 0:
        return "a ridge penalty"
    elif penalty.l1_ratio < 1:
        name = "the elastic net (Zou and Hastie, 2005)"
    elif has_groups:
        return "the group lasso (Yuan and Lin, 2006)"
    else:
        name = "the lasso (Tibshirani, 1996)"
    if penalty.l1_ratio < 1:
        name += f", with a ridge share of {1 - penalty.l1_ratio:g}"
    return f"{name}, on whole groups of coefficients" if has_groups and not sparse_group else name


def _selection(fit: FitWithInference) -> list[str]:
    """Describe the screening, the penalty and its tuning, if the data chose the terms."""
    if not fit.has_selected:
        return ["All terms were kept in the model."]
    request = fit.request
    task = fit.task
    sentences = []
    if request.screen:
        sentences.append(
            f"The penalized fit chose among the top {request.screen:,} of the terms by their "
            "marginal association; the estimates and tests cover all terms."
        )
    scaling = "" if task.standardize else ", without standardizing the predictors"
    action = "Terms were selected" if task.penalty.l1_ratio else "The coefficients were shrunk"
    sentences.append(f"{action} by {_penalty(fit)}{scaling}.")
    if task.layout.overlaps:
        sentences.append("Overlapping groups had latent coefficients (Jacob et al., 2009).")
    if exempt := fit.spec.chosen_labels(task.factors == 0):
        sentences.append(f"The model always held {in_prose(exempt)}, without a penalty.")
    if np.any(np.isfinite(task.factors) & (task.factors != 0) & (task.factors != 1)):
        sentences.append("Some terms had a penalty factor of their own.")
    if request.is_lambda_given or fit.fit.select is None:
        return [*sentences, f"The penalty parameter was fixed at {number(fit.estimates.lam)}."]
    rule = ", with the one-standard-error rule" if fit.fit.select == "cv1se" else ""
    return [*sentences, f"The penalty parameter was chosen by {_criterion(fit)}{rule}."]


def _estimates(fit: FitWithInference) -> list[str]:
    """Describe the estimates of `tidy`, where they are not simply those of the fit."""
    inference = fit.inference
    request = fit.request
    sentences = []
    if request.refitted:
        sentences.append("The selected terms were refitted without a penalty, for prediction.")
    debiased = (
        "debiased by one step on a decorrelated score (Zhang and Zhang, 2014; Belloni et al., "
        "2014), which assumes that few terms matter"
    )
    if not inference.in_full_model.any():
        sentences.append(f"The reported estimates were {debiased}.")
    elif not inference.is_full:
        sentences.append(
            "The reported estimates for the mean are those of the unpenalized model with every "
            f"term. Those for the scale were {debiased}."
        )
    elif fit.has_selected:
        sentences.append(
            "The reported estimates are those of the unpenalized model with every term, so the "
            "selection does not affect them."
        )
    if isinstance(request.settings, ShiftSettings):
        sentences.append(
            "The estimates and tests are by least squares without the flagged observations, except "
            "any whose residuals are not set apart by a gap, and take the flags as given."
        )
    if isinstance(request.settings, CompositeSettings) and not fit.task_inference.is_composite:
        sentences.append(
            "A constant spread could not be assumed, so the estimates and tests are those of "
            "median regression."
        )
    if fit.has_selected and fit.spec.design.variants is not None and not fit.spec.collections.any():
        sentences.append(
            "A locus's effect, however, is that of its lead variant beside the other leads, and is "
            "not corrected for its selection."
        )
    if inference.corrects_tail:
        subject = "scale" if fit.spec.is_coupled else request.target
        sentences.append(
            f"The {subject}'s coefficients were corrected for small-sample bias by "
            "simulation-extrapolation (Cook and Stefanski, 1994)."
        )
    return sentences


def _standard_errors(fit: FitWithInference) -> list[str]:
    """Describe the standard errors and the degrees of freedom of `tidy`."""
    spec = fit.spec
    kind = fit.inference.cov_type
    if spec.strata is not None:
        return [
            "Standard errors allow for the survey's design by Taylor linearization, with "
            f"{len(spec.strata.of_cluster):,} primary sampling units in "
            f"{len(np.unique(spec.strata.of_cluster)):,} strata. Joint tests have a second-order "
            "correction (Rao and Scott, 1984)."
        ]
    intervals = "Intervals use the t distribution on Satterthwaite's degrees of freedom"
    if kind in ("CR2", "CR3"):
        assert spec.clusters is not None
        return [
            f"Standard errors ({kind}) allow for correlation within {spec.clusters.max() + 1:,} "
            f"clusters. {intervals} (Bell and McCaffrey, 2002)."
        ]
    if spec.design.is_related:
        blend = "" if kind == "cql" else ", blended with a sandwich estimate"
        return [
            f"Standard errors are those of the mixed model (Kenward and Roger, 1997){blend}. "
            f"{intervals}."
        ]
    if kind == "cql":
        return ["Standard errors assume that the errors have one distribution in all observations."]
    return [
        f"Standard errors are heteroscedasticity-consistent ({kind}; MacKinnon and White, 1985). "
        f"{intervals} (Bell and McCaffrey, 2002)."
    ]


def _density(fit: FitWithInference) -> list[str]:
    if fit.request.target != "quantile":
        return []
    return ["The errors' density at the quantile was estimated by a kernel (Powell, 1991)."]


def _untested(fit: FitWithInference) -> list[str]:
    """Say so if the data allow no standard error for any slope of the model with every term."""
    slopes = np.flatnonzero(fit.spec.column >= 0)
    if not fit.inference.is_full or not len(slopes):
        return []
    if np.isfinite(fit.reported().tests_at(slopes).std_error).any():
        return []
    return ["[In these data no slope has a standard error; the summary says why.]"]


def _findings(fit: FitWithInference) -> list[str]:
    """Describe the tests behind the findings, if the summary shows any."""
    if not (fit.has_selected or fit.spec.is_coupled) or fit.evidence.refusal:
        return []
    evidence = fit.evidence
    share_of_global_test = global_test_weight(fit.inference.candidates)
    sentences = []
    if share_of_global_test < 1:
        is_sparse = evidence.is_sparse and not share_of_global_test
        adjusted = (
            "adjusted for the terms of a forward selection, assuming that few terms matter"
            if is_sparse
            else "both in the model with every term and adjusted only for the strongest terms"
        )
        together = " with its interactions," if fit.inference.candidates.margins else ""
        sentences.append(f"Each term was tested{together} {adjusted}.")
    if share_of_global_test:
        sentences.append(
            "Groups were tested as wholes by a variance-component score test (Goeman et al., 2004)."
        )
    if fit.request.genome.by_chromosome(fit.spec.design) is not None:
        sentences.append("Each chromosome was left out of its own kinship (Yang et al., 2014).")
    if fit.spec.is_coupled and evidence.pvalues["spread"].notna().any():
        sentences.append(
            "The spread was tested by a studentized Breusch-Pagan test (Koenker, 1981) on bounded "
            "squared residuals. It counted only if the evidence remained once curves and "
            "interactions had been tried in the mean."
        )
    families = " for the mean, the spread and the skew each" if fit.spec.is_coupled else ""
    sentences.append(
        f"The family-wise error rate was held to {ALPHA:.0%}{families} (Holm, 1979), and terms too "
        "correlated to be told apart are reported as a set."
    )
    return sentences
