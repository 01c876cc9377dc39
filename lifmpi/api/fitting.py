"""A fit as the commands and `estimate` run it: with a choice of the model, and with a checkpoint."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lifmpi.api.order import Order
from lifmpi.data.observations import Observations
from lifmpi.data.samples import row_prints
from lifmpi.estimators.fitting import fit_observations
from lifmpi.inference.transform_choice import TransformRequest
from lifmpi.io.writers.guard import stamps_of
from lifmpi.model.fitted import FittedModel
from lifmpi.optimise.journal import Diverged, Journal
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import STOPPED, Stopped
from lifmpi.system.stopping import Signals

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt


class Fitting:
    """A fit with its checkpoint, if there is a file to keep one `beside`. A choice needs the `excerpt`.

    `sources` are the paths of the data, and `inputs` those of all that has been read.
    """

    def __init__(
        self,
        team: Team,
        order: Order,
        observations: Observations,
        excerpt: "Excerpt | None",
        sources: Sequence[Any],
        beside: Any,
        resume: bool,
        inputs: Sequence[Any],
    ) -> None:
        self._team, self._order, self._observations, self._excerpt = team, order, observations, excerpt
        self._sources = tuple(os.path.abspath(os.path.expanduser(path)) for path in sources)
        self._inputs = stamps_of(inputs)
        self._checkpoint, self.journal = None, Journal()
        if beside:
            from lifmpi.io.storage.checkpoint import Checkpoint

            self._checkpoint = found = Checkpoint(beside, observations, self._options(), team)
            entries = found.read() if resume else {}
            self.journal = Journal(entries, found.write, order.should_stop, is_foreign=bool(found.written_with))
            if self.journal.offered:
                progress.note(f"resuming from {found.path}, with {self.journal.offered} finished evaluations")
            if found.written_with:
                progress.warn(
                    f"{found.path} was written {found.written_with}. The fit "
                    f"{'goes on from the best point so far' if self.journal.offered else 'starts afresh'}, and its "
                    "last digits may differ from those of a run there"
                )

    def run(self) -> FittedModel:
        try:
            with suppress(Diverged):  # leaving this block frees the first attempt's memory
                return self._fit()
            assert self._checkpoint is not None
            progress.warn("the checkpoint's evaluations do not agree with those here, so the fit starts afresh")
            self.journal = Journal(None, self._checkpoint.write, self._order.should_stop)
            return self._fit()
        except Stopped:
            raise self._stopped() from None

    def stop_on_signals(self, signals: Signals) -> None:
        """Call this after the fit. What follows has no checkpoints to wait for."""
        if self._checkpoint:
            signals.stop_at_once(STOPPED, str(self._stopped()))
        if self._order.should_stop():
            raise self._stopped()

    def finish(self) -> None:
        """Call this once the results are safe."""
        if self._checkpoint:
            self._checkpoint.remove()

    def _fit(self) -> FittedModel:
        given = self._team, self._observations, self._order.request, self.journal, self._order.clock
        if self._excerpt and self._order.request.is_auto:
            from lifmpi.validation.selection import fit_the_best

            return replace(fit_the_best(*given, self._excerpt), sources=self._sources, inputs=self._inputs)
        return replace(fit_observations(*given), sources=self._sources, inputs=self._inputs)

    def _options(self) -> dict[str, Any]:
        request, observations = self._order.request, self._observations
        words = {name: getattr(request, name) for name in ("family", "anisotropy", "mean", "seed")}
        if observations.has_time:
            words |= {"time": True, "space_time": request.space_time}
        if observations.variables:
            words |= {"variables": observations.variables, "cross": request.cross}
        if request.scaling != TransformRequest():
            words |= {
                "transform": request.scaling.kind,
                "shift": request.scaling.shift,
                "limits": request.scaling.limits,
            }
        if self._excerpt and request.is_auto:
            further = {name: getattr(request, name) for name in ("fix", "start", "bounds")}
            further |= dict.fromkeys(request.left_open) | {"like": int(row_prints(self._excerpt.targets.coords).sum())}
        else:
            further = vars(request.checked(observations)[1])
        return {"method": request.settings.name, **words, **further, **self._order.options}

    def _stopped(self) -> Stopped:
        assert self._checkpoint is not None
        state = "is" if self._checkpoint.is_current else "could not be brought up to date"
        return Stopped(f"stopped by a signal. The checkpoint {state} in {self._checkpoint.path}: add --resume to go on")
