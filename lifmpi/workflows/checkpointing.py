"""A fit that keeps a checkpoint, can be stopped by a signal, and resumes."""

import os
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.samples import row_hashes
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.settings import Settings
from lifmpi.inference.transform_choice import TransformRequest
from lifmpi.io.table import PathLike
from lifmpi.io.writers.guard import stamps_of
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.optimise.journal import Diverged, Journal
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import STOPPED, Stopped
from lifmpi.system.progress import Clock
from lifmpi.system.stopping import Signals
from lifmpi.workflows.requests import DataFiles, EstimateRequest

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt

SAVE_INTERVAL = 2.0  # seconds of work that a kill may cost. All ranks wait while the master writes


@dataclass(frozen=True)
class RunControl:
    """How a run is timed and stopped. Only the commands catch signals."""

    clock: Clock
    should_stop: Callable[[], bool] = bool
    signals: Signals | None = None


class CheckpointedFit:
    """The checkpoint is kept `beside` a file, if there is one. `--family auto` chooses on the `excerpt`.

    The fit records the `inputs`, so that no later output replaces them.
    """

    def __init__(
        self,
        team: Team,
        request: EstimateRequest,
        observations: Observations,
        excerpt: "Excerpt | None",
        control: RunControl,
        beside: PathLike | None,
        inputs: Sequence[str],
    ) -> None:
        self._team, self._model, self._control = team, request.model, control
        self._observations, self._excerpt = observations, excerpt if request.model.is_auto else None
        paths = request.data.paths if isinstance(request.data, DataFiles) else ()
        self._sources = tuple(os.path.abspath(os.path.expanduser(path)) for path in paths)
        self._inputs = stamps_of(inputs)
        self._checkpoint, self.journal = None, Journal()
        if beside:
            from lifmpi.io.storage.checkpoint import Checkpoint

            self._checkpoint = found = Checkpoint(beside, observations, self._options(), team)
            entries = found.read() if request.resume else {}
            self.journal = Journal(entries, found.write, control.should_stop, bool(found.written_with), SAVE_INTERVAL)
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
            self.journal = Journal(None, self._checkpoint.write, self._control.should_stop, interval=SAVE_INTERVAL)
            return self._fit()
        except Stopped:
            raise self._stopped() from None
        finally:
            self.journal.flush()

    def stop_at_once_on_signals(self) -> None:
        """Call this after the fit. What follows has no checkpoints to wait for."""
        if self._checkpoint and self._control.signals:
            self._control.signals.stop_at_once(STOPPED, str(self._stopped()))
        if self._control.should_stop():
            raise self._stopped()

    def remove_checkpoint(self) -> None:
        """Call this once the results are safe."""
        if self._checkpoint:
            self._checkpoint.remove()

    def _fit(self) -> FittedModel:
        arguments = self._team, self._observations, self._model, self.journal, self._control.clock
        if self._excerpt:
            from lifmpi.validation.selection import fit_chosen_model

            fit = fit_chosen_model(*arguments, self._excerpt)
        else:
            fit = fit_observations(*arguments)
        return replace(fit, sources=self._sources, inputs=self._inputs)

    def _options(self) -> dict[str, Any]:
        """Return all that a checkpoint must share with this fit, apart from the data."""
        request, observations = self._model, self._observations
        model = {name: getattr(request, name) for name in ("family", "anisotropy", "mean", "seed")}
        if request.is_latent(observations):
            model |= {"response": request.response, "of_response": vars(request.response_constraints())}
        if observations.has_time:
            model |= {"time": True, "space_time": request.space_time}
        if observations.variables:
            model |= {"variables": observations.variables, "cross": request.cross}
        if request.scaling != TransformRequest():
            model |= {
                "transform": request.scaling.kind,
                "shift": request.scaling.shift,
                "limits": request.scaling.limits,
            }
        if self._excerpt:
            constraints = {name: getattr(request, name) for name in ("fix", "start", "bounds")}
            constraints |= dict.fromkeys(request.left_open) | {
                "like": int(row_hashes(self._excerpt.targets.coords).sum())
            }
        else:
            constraints = vars(request.checked(observations)[1])
        return {"method": request.settings.name, **model, **constraints, **_changed_settings(request.settings)}

    def _stopped(self) -> Stopped:
        assert self._checkpoint is not None
        state = "is" if self._checkpoint.is_current else "could not be brought up to date"
        return Stopped(f"stopped by a signal. The checkpoint {state} in {self._checkpoint.path}: add --resume to go on")


def _changed_settings(settings: Settings) -> dict[str, Any]:
    """Return as JSON the settings that differ from their defaults. Arrays of bins or weights give their checksum."""
    changed = {}
    for name, value in vars(settings).items():
        if value is not None and not np.isscalar(value):
            changed[name] = zlib.crc32(repr([np.asarray(part).tolist() for part in value]).encode())
        elif value != getattr(type(settings), name):
            changed[name] = plain(value)
    return changed
