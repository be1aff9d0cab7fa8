"""Normalise arguments at the door, so that no code behind it meets NumPy's scalars."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value


def plain_arguments(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make ``function`` see Python's numbers, flags and text in place of NumPy's."""

    @wraps(function)
    def normalised(*arguments: Any, **keywords: Any) -> Result:
        plain_keywords = {name: _plain(value) for name, value in keywords.items()}
        return function(*map(_plain, arguments), **plain_keywords)

    return normalised
