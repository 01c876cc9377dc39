"""Refusing a misspelt keyword with the nearest right one."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from lifmpi.runtime.errors import unknown_name


def check_keywords(function: Callable[..., Any], given: Iterable[str], further: Sequence[str] = ()) -> None:
    """`given` are those that the `**` of `function` has caught, of which only the `further` ones are valid."""
    for keyword in given:
        if keyword not in further:
            raise unknown_name("keyword", keyword, [*[*inspect.signature(function).parameters][:-1], *further])
