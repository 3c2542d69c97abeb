"""Turn a solved stage into a record, in the input's units."""

from dataclasses import replace

import numpy as np

from ..null.model import NullModel
from ..null.workspace import Scaling
from ..records import CoefficientPath, CovariateEffect, Curve, Effects, TraitResult, Tuning
from ..solvers.criteria import ridge_df, sandwich
from ..solvers.problem import Problem
from ..solvers.tuning import Fit, Search, Stage
from ..traits.trait import Trait


def empty_model(trait: Trait, fixed: np.ndarray | None = None) -> TraitResult:
    """With these coefficients of the fixed terms, or else those of the null fit."""
    response, covariates = trait.response, trait.covariates
    fixed = trait.null.coef if fixed is None else fixed
    coefs = np.sqrt(len(trait.rows)) * fixed[1:] @ covariates.transform
    terms = zip(covariates.terms, coefs.tolist(), covariates.centre.tolist(), strict=True)
    return TraitResult(
        trait.name,
        response.name,
        response.classes,
        replace(trait.counts, covariates=len(covariates.transform)),
        float(fixed[0]),
        tuple(CovariateEffect(*term, coef, mean) for term, coef, mean in terms),
        warnings=tuple(response.cautions(trait.null)),
        second_column=trait.second_column,
    )


def describe_unselected(null: NullModel, fixed: np.ndarray | None = None) -> TraitResult:
    """A fit that had no predictor to tune."""
    options, none = null.options, np.empty(0)
    criterion = options.criterion.replace("auto", "bic")
    tuning = Tuning(options.method, 0.0, 0.0, None, "none", 1.0, 0.0, 0.0, criterion, 0.0, None)
    path = CoefficientPath(none, none.astype(np.int64), np.empty((0, 0)), none)
    curve = Curve(none, none, None, none, none)
    return replace(empty_model(null.trait, fixed), tuning=tuning, path=path, curve=curve)


def describe(
    null: NullModel,
    scaling: Scaling,
    problem: Problem,
    stages: tuple[Stage, Stage],
    choice: tuple[str, float, float],
    curve: Curve,
) -> TraitResult:
    """`choice` is the criterion's name, its value, and gamma.

    With s the rescaling factor and H the Hessian over the model, the standard errors are
    s sqrt(sigma^2 / n  diag (H + l2 I)^-1 H (H + l2 I)^-1)  (Zou and Zhang 2009, Theorem 3.3).
    """
    (first, final), trait, options = stages, null.trait, null.options
    response, path, l2 = trait.response, final.path, final.penalty.l2
    problem = problem.subset(final.columns)
    solved = replace(final, path=problem.polish(path, final.step, final.penalty), step=0)
    (standardised, fixed), scale = solved.coefficients(), float(solved.path.scale[0])
    index, means, units, loadings = (values[..., solved.support] for values in scaling)
    coef = standardised * units
    model = empty_model(trait, fixed - loadings @ standardised)
    model = replace(model, intercept=float(model.intercept - coef @ means))

    hessian, violation = problem.hessian(solved.path, 0), float(solved.path.violation[0])
    df = float(ridge_df(hessian, l2))
    variance = response.sampling_variance(problem, solved.path, trait.n - 1 - df)
    errors = scale * np.sqrt(variance * sandwich(hessian, l2)) * units
    order = np.argsort(-np.abs(standardised / response.spread()).round(10), kind="stable")
    effects = Effects(index[order], coef[order], errors[order], means[order], 1 / units[order])

    first_l1, gamma = (first.l1, choice[2]) if options.penalty.adaptive else (None, None)
    solution = final.l1, l2, first_l1, problem.rescale, scale, df, violation
    tuning = Tuning(options.method, *solution, *choice[:2], gamma)
    early = ["The solver stopped before it converged, so the coefficients are approximate."]
    warnings = (
        *model.warnings,
        *early * (violation > 1e-6),
        *null.cautions(problem, solved.path),
    )
    entered = path.coefs.any(axis=0)
    index, _, units, _ = (values[..., final.columns[entered]] for values in scaling)
    paths = CoefficientPath(
        path.l1, index, path.coefs[:, entered] * path.scale[:, None] * units, units
    )
    return replace(
        model, effects=effects, tuning=tuning, warnings=warnings, path=paths, curve=curve
    )


def describe_fit(
    null: NullModel, scaling: Scaling, problem: Problem, best: Fit, fits: list[Fit], search: Search
) -> TraitResult:
    """`describe`, for a model that an information criterion chose among `fits`."""
    curve = Curve(
        np.concatenate([np.full(len(fit.curve), fit.final.penalty.l2) for fit in fits]),
        np.concatenate([fit.final.path.l1 for fit in fits]),
        None,
        np.concatenate([fit.final.path.support for fit in fits]),
        np.concatenate([fit.curve for fit in fits]),
    )
    choice = search.criterion.name, best.score, search.gamma
    return describe(null, scaling, problem, (best.first, best.final), choice, curve)
