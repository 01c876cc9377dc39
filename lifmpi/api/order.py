"""What a command or a caller hands to a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from lifmpi.system.progress import Clock

if TYPE_CHECKING:
    from lifmpi.estimators.request import FitRequest


class Order(NamedTuple):
    request: "FitRequest"
    options: dict[str, Any]  # of the method, as they were given
    should_stop: Callable[[], bool]
    clock: Clock
