"""The decorator of the fit functions: their shared options, and a list of data sets as data."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar, cast

from ..design.imputed import imputations_in
from .imputed import fit_imputations
from .keywords import FORMULA, Keywords
from .options import Options

Function = TypeVar("Function", bound=Callable[..., Any])


def fit_function(function: Function) -> Function:
    """Return a fit function that pools a list of data sets, and documents the shared options."""

    @wraps(function)
    def fit(formula: Any = None, data: Any = None, **options: Any) -> Any:
        data_sets = imputations_in(data)
        if data_sets is None:
            return function(formula, data, **options)
        return fit_imputations(lambda one: function(formula, one, **options), data_sets)

    fit.__signature__ = _with_shared_options(inspect.signature(function))  # type: ignore[attr-defined]
    fit._is_fit_function = True  # type: ignore[attr-defined]
    text = inspect.cleandoc(function.__doc__ or "")
    head = "Parameters\n----------\n"
    text = text.replace(head, head + inspect.cleandoc(FORMULA) + "\n", 1)
    shared_text = inspect.cleandoc(Keywords.__doc__ or "").partition("\n\n")[2]
    fit.__doc__ = text.replace("References", shared_text + "\n\nReferences")
    return cast(Function, fit)


def _with_shared_options(signature: inspect.Signature) -> inspect.Signature:
    """Return a signature that names each of the `Options` in place of ``**options``."""
    explicit = [
        parameter
        for parameter in signature.parameters.values()
        if parameter.kind is not parameter.VAR_KEYWORD
    ]
    shared = [
        inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for option in fields(Options)
        if option.name not in signature.parameters  # it has a default of its own
    ]
    return signature.replace(parameters=explicit + shared)
