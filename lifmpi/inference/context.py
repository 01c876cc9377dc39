"""What belongs to one run of a fit, and not to its data or its model."""

from dataclasses import dataclass, field, replace
from typing import Any

from lifmpi.model.parameters import Values
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.progress import Clock


@dataclass(frozen=True)
class Context:
    team: Team
    seed: int
    journal: Journal = field(default_factory=Journal)  # the finished evaluations, for a checkpoint
    clock: Clock = field(default_factory=lambda: Clock("setup"))
    trace: list[dict[str, Any]] = field(default_factory=list)  # grows by one entry for each evaluation

    def record(self, stage: str, objective: float, values: Values) -> None:
        """Add an evaluation to the trace, and show it. All but those of the stage "pilot" count as the fit's."""
        self.trace.append({"stage": stage, "objective": objective, **values})
        steps = len(self.trace)
        progress.step(f"step {steps} ({stage}): objective {objective:.8g}", steps / (steps + 6))

    def for_side_fit(self) -> "Context":
        """Return the context of an auxiliary fit, whose evaluations stay out of this trace."""
        return replace(self, trace=[])
