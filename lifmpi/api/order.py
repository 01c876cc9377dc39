"""What a command or a caller hands to a fit."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from lifmpi.runtime.progress import Clock

if TYPE_CHECKING:
    from lifmpi.methods.fitting import Request


class Order(NamedTuple):
    request: "Request"
    options: dict[str, Any]  # of the method, as they were given
    should_stop: Callable[[], bool]
    clock: Clock
