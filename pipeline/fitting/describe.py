"""Turn a solved stage into a `Model`, in the input's units."""

from dataclasses import replace

import numpy as np

from ..options import Options
from ..results.model import Model
from ..screening.candidates import TALLIES, Candidates
from ..solvers.criteria import ridge_df, sandwich
from ..solvers.logistic import probability
from ..solvers.problem import Problem
from ..solvers.tuning import ADAPTIVE, Fit, Search, Stage
from .engine import Gathered
from .trait import Trait
from .workspace import Scaling, coefficients

FEW_CASES = 20


def empty_model(trait: Trait) -> Model:
    return _with_fixed_terms(trait, trait.null_coef, 0.0)


def _with_fixed_terms(trait: Trait, fixed: np.ndarray, offset: float) -> Model:
    slopes = np.sqrt(len(trait.y)) * fixed[1:] @ trait.transform
    covariates = [
        {"name": term.name, "level": term.level, "coef": float(slope), "mean": float(mean)}
        for term, slope, mean in zip(trait.terms, slopes, trait.centre, strict=True)
    ]
    model = Model(
        trait.name,
        trait.family,
        float(fixed[0] - offset),
        covariates=covariates,
        classes=trait.classes,
    )
    model.counts = dict(trait.counts, covariates=len(trait.basis))
    if (
        trait.binomial
        and (fewest := int(min(trait.y.sum(), len(trait.y) - trait.y.sum()))) < FEW_CASES
    ):
        model.warnings.append(
            f"The smaller class has only {fewest} samples. With so few cases or controls, the "
            "selection and the odds ratios are unreliable."
        )
    if trait.binomial and np.abs(trait.null_coef @ trait.fixed_terms()).max() > 14:
        model.warnings.append(
            "A covariate separates some samples perfectly, such as a category with no cases. Its "
            "coefficient is not meaningful."
        )
    return model


def describe(
    trait: Trait, scaling: Scaling, problem: Problem, first: Stage, final: Stage, options: Options
) -> Model:
    path, l2 = final.path, final.penalty.l2
    problem = problem.subset(final.columns)
    solved = replace(final, path=problem.polish(path, final.step, final.penalty), step=0)
    chosen, scale = solved.support, solved.path.scale[0]
    standardised, fixed = coefficients(solved, trait)
    coef = standardised * scaling.units[chosen]
    fixed = fixed - np.append(0, scaling.loadings[:, chosen] @ standardised)
    model = _with_fixed_terms(trait, fixed, coef @ scaling.means[chosen])

    curvature, loss = problem.curvature(solved.path, 0), solved.path.loss[0]
    df = ridge_df(curvature, l2)
    variance = 1 / len(trait.y) if trait.binomial else loss / max(trait.n - 1 - df, 1)
    errors = scale * np.sqrt(variance * sandwich(curvature, l2).diagonal()) * scaling.units[chosen]
    model.predictors = [
        {
            "column": int(scaling.index[chosen[i]]),
            "coef": float(coef[i]),
            "se": float(errors[i]),
            "mean": float(scaling.means[chosen[i]]),
            "sd": float(1 / scaling.units[chosen[i]]),
        }
        for i in np.argsort(-np.abs(standardised / trait.y.std()).round(10), kind="stable")
    ]
    model.tuning = {
        "method": options.method,
        "l1": final.l1,
        "l2": l2,
        "first_stage_l1": first.l1 if options.method in ADAPTIVE else None,
        "rescale": "none" if trait.binomial else options.rescale,
        "rescale_factor": float(scale),
        "df": float(df),
        "kkt_violation": float(solved.path.violation[0]),
    }
    if solved.path.violation[0] > 1e-6:
        model.warnings.append(
            "The solver stopped before it converged, so the coefficients are approximate."
        )
    if trait.binomial and len(chosen):
        features = problem.features[solved.path.coefs[0] != 0]  # type: ignore[attr-defined]
        fitted = probability(
            solved.path.unpenalised[0] @ trait.fixed_terms() + standardised @ features
        )
        if fitted[trait.y == 1].min() > fitted[trait.y == 0].max():
            model.warnings.append(
                "The model separates cases from controls perfectly. Only the penalty keeps its "
                "coefficients finite, so do not rely on the odds ratios or standard errors."
            )
    entered = np.flatnonzero(path.coefs.any(axis=0))
    model.details = {
        "path_l1": path.l1,
        "path_column": scaling.index[final.columns[entered]],
        "path_coef": path.coefs[:, entered]
        * path.scale[:, None]
        * scaling.units[final.columns[entered]],
        "path_unit": scaling.units[final.columns[entered]],
    }
    return model


def describe_fit(
    trait: Trait,
    scaling: Scaling,
    problem: Problem,
    tuned: tuple[Fit, list[Fit]],
    search: Search,
    options: Options,
) -> Model:
    """`describe`, with the criterion that chose the model."""
    best, fits = tuned
    model = describe(trait, scaling, problem, best.first, best.final, options)
    gamma = search.gamma if options.method in ADAPTIVE else None
    model.tuning |= {
        "criterion": search.criterion.name,
        "criterion_value": best.score,
        "gamma": gamma,
    }
    model.details |= {
        "curve_l2": np.concatenate([np.full(len(fit.curve), fit.final.penalty.l2) for fit in fits]),
        "curve_l1": np.concatenate([fit.final.path.l1 for fit in fits]),
        "curve_size": np.concatenate([fit.final.path.support for fit in fits]),
        "curve_value": np.concatenate([fit.curve for fit in fits]),
    }
    return model


def describe_screen(
    gathered: Gathered, order: np.ndarray, scores: np.ndarray
) -> tuple[dict[str, int], dict[str, np.ndarray]]:
    """The first pass's counts and details, for the predictors kept."""
    found = gathered.candidates
    assert found is not None
    kept = gathered.index[order]
    prints, times = np.unique(found.fingerprint, return_counts=True)
    times = times[np.isin(prints, found.fingerprint[np.searchsorted(found.index, kept)])]
    counts = dict(zip(TALLIES, found.tallies.tolist(), strict=True))
    counts |= {"screened": len(kept), "copies_of_screened": int(times.sum()) - len(kept)}
    counts["distinct_estimate"] = _distinct(counts["usable"], times)
    return counts, {
        "screen_column": kept,
        "screen_score": scores,
        "peaks": found.peaks,
        "histogram": found.histogram,
    }


def _distinct(n_usable: int, times: np.ndarray) -> int:
    """How many distinct predictors there are, judging by how often the screened ones repeat.

    This is the extended BIC's p: a copy is no further chance of a false hit. The largest
    multiplicities are capped, so that one much-copied locus cannot lower the bar for all.
    """
    if not len(times):
        return 0
    typical = np.minimum(times, np.quantile(times, 0.9, method="lower")).mean()
    return len(times) + int((n_usable - times.sum()) / typical)


def copies(found: Candidates, columns: np.ndarray) -> dict[int, list[int]]:
    """The copies of those of `columns` that this pass found, where there are any."""
    prints, times = np.unique(found.fingerprint, return_counts=True)
    repeated = found.index[np.isin(found.fingerprint, prints[times > 1])]
    return {
        column: found.copies_of(column).tolist()
        for column in np.intersect1d(columns, repeated).tolist()
    }
