"""The workflow of `lifmpi scaling`: time a job as whole processes on several layouts, and write the study."""

import hashlib
import json
import os
import shlex
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from lifmpi.io.writers.atomic import cannot_write
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.linalg.cache import cache_folder
from lifmpi.model.defaults import benchmark_field
from lifmpi.parallel.threads import usable_cores
from lifmpi.reporting.scaling.files import PAGE, PICTURE, TABLE, write_study
from lifmpi.reporting.scaling.results import START, STRONG, WEAK, Study, Timing
from lifmpi.system import progress
from lifmpi.system.cgroups import quota_in_cores
from lifmpi.system.errors import NOT_CONVERGED, InputError, Stopped
from lifmpi.system.extras import optional
from lifmpi.system.launching import Launcher, Layout, usual_layouts
from lifmpi.workflows.doctor import counted
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import ScalingRequest

_ALLOCATIONS = "SLURM_JOB_ID", "PBS_NODEFILE", "LSB_HOSTS", "PE_HOSTFILE"  # in which mpirun reaches other nodes
_RESULT_KEYS = "estimates", "standard_errors", "coefficients", "objective", "log_likelihood"


def run_scaling(request: ScalingRequest, should_stop: Callable[[], bool] = bool) -> Study:
    """Whatever ends the study early, the runs that have finished are written."""
    layouts, launcher = _layouts(request), Launcher(request.launcher, should_stop)
    for layout in layouts:
        launcher.words(layout)  # refuse a bad launcher before any folder is made
    with _output_folder(request) as folder, tempfile.TemporaryDirectory(prefix=".runs-", dir=folder) as scratch:
        runner = _Runner(request, layouts, launcher, Path(scratch))
        try:
            runner.run()
        except (InputError, Stopped, KeyboardInterrupt) as error:
            if not runner.timings:
                raise
            runner.warnings.append(f"the study is incomplete: {str(error) or 'interrupted'}")
            _write(runner, folder)
            kept = f"{counted(len(runner.timings), 'finished run')} kept in {folder}"
            raise type(error)(f"{error} ({kept})") from None
        return _write(runner, folder)


def _layouts(request: ScalingRequest) -> tuple[Layout, ...]:
    cores = min(filter(None, (len(usable_cores()), quota_in_cores())))
    layouts = request.layouts or usual_layouts(cores)
    if request.launcher is None:
        has_nodes = any(name in os.environ for name in _ALLOCATIONS)
        for layout in layouts:
            if (layout.threads if has_nodes else layout.cores) > cores:
                raise InputError(
                    f"the layout {layout} needs more than the {counted(cores, 'core')} here: leave it out, or give a "
                    "--launcher that reaches other nodes"
                )
    return layouts


@contextmanager
def _output_folder(request: ScalingRequest) -> Iterator[Path]:
    """Make the folder, and take it away again if it stays empty."""
    folder = Path(os.path.expanduser(request.out))
    is_new = not os.path.lexists(folder)
    if not is_new and not folder.is_dir():
        raise InputError(f"--out needs a folder, and {request.out} is a file")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(request.out, error) from None
    try:
        names = (TABLE, PAGE, PICTURE) if optional("matplotlib") else (TABLE, PAGE)
        outputs = {name: (folder / name, (Path(name).suffix,)) for name in names}
        guard_outputs(outputs, paths_of(*request.inputs))
        yield folder
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _write(runner: "_Runner", folder: Path) -> Study:
    request, has_matplotlib = runner.request, optional("matplotlib") is not None
    words = shlex.join(["lifmpi", request.job, *request.words])
    subject = f"{words}{'' if request.data else ', on simulated data'}. Launcher: {request.launcher or 'mpirun'}."
    if not has_matplotlib:
        runner.warnings.append("the pictures need matplotlib: install the 'plot' extra")
    if not Study(request.job, subject, runner.timings).same_bits:
        runner.warnings.append("runs on the same data gave different bits, as only unlike processors should")
    study = Study(request.job, subject, runner.timings, list(dict.fromkeys(runner.warnings)))
    write_study(study, folder, has_matplotlib)
    return study


class _Runner:
    def __init__(self, request: ScalingRequest, layouts: tuple[Layout, ...], launcher: Launcher, scratch: Path) -> None:
        self.request, self._layouts, self._launcher, self._scratch = request, layouts, launcher, scratch.resolve()
        self.timings: list[Timing] = []
        self.warnings: list[str] = []
        self._widest = max(layouts, key=lambda layout: (layout.cores, layout.ranks))
        self._jobs = [(STRONG, layout, request.sites) for layout in layouts]
        if request.sites_a_core:
            self._jobs += [(WEAK, layout, request.sites_a_core * layout.cores) for layout in layouts]

    def run(self) -> None:
        if self.request.launcher is not None:
            for layout in self._layouts:
                self._survey(layout)
        data = self._data(self.request.sites)
        progress.note(f"warming the caches, on {self._widest}")
        self._time(STRONG, self._widest, data)
        # The layouts take turns, so that all meet the same load on the machine.
        for number, (study, layout, sites) in enumerate(self._jobs * self.request.repeats, 1):
            data, compiled = self._data(sites), _cached_files()
            timing = self._time(study, layout, data)
            if _cached_files() != compiled:  # this layout or size has needed a kernel that the warm-up did not
                timing = self._time(study, layout, data)
            self.timings.append(timing)
            place = f"run {number} of {len(self._jobs) * self.request.repeats}"
            progress.note(f"{place}: {timing.sites:,} sites on {layout} in {timing.seconds:,.2f} s")

    def _survey(self, layout: Layout) -> None:
        """Learn before the long runs what the user's launcher makes of a layout."""
        if layout.cores == 1:
            return
        record = self._launcher.lifmpi(layout, "doctor", (), allowed=(0, 2))
        if record["errors"]:
            raise InputError(record["errors"][0])
        _check_ranks(layout, record["ranks"])
        if (cores := sum(min(host["cores"], sum(host["threads"])) for host in record["hosts"])) < layout.cores:
            self.warnings.append(f"the launcher gives {layout} only {counted(cores, 'core')}, so its times mislead")

    def _data(self, sites: int | None) -> list[str]:
        """Return the words that name a simulated field, which is made when it is first needed."""
        if sites is None:
            return []
        path = self._scratch / f"field-{sites}.h5"
        if not path.exists():
            progress.note(f"simulating {sites:,} sites")
            # All sizes have one site to the unit square, and one covariance, so that they are equally hard.
            family, parameters = benchmark_field(min(count for *_, count in self._jobs if count))
            words = [f"--n={sites}", f"--extent={sites**0.5}", f"--family={family}", "--simulator=sequential"]
            words += [f"--set={name}={value}" for name, value in parameters.items()]
            self._launcher.lifmpi(self._widest, "simulate", [*words, f"--seed={self.request.seed}", f"--out={path}"])
        return [str(path)]

    def _time(self, study: str, layout: Layout, data: list[str]) -> Timing:
        request = self.request
        out = self._scratch / ("result.csv" if request.targets.is_over_polygons else "result.h5")
        words = [*data, f"--out={out}", f"--seed={request.seed}", *request.words]
        started = time.perf_counter()
        record = self._launcher.lifmpi(layout, request.job, words, allowed=(0, NOT_CONVERGED))
        seconds = time.perf_counter() - started
        fit, usage = record.get("fit", record), record["usage"]
        _check_ranks(layout, fit["ranks"])
        if not fit["converged"]:
            self.warnings.append(f"the fit of {fit['n']:,} sites did not converge")
        phases = {name: part for name, part in usage["seconds"].items() if name not in ("total", START)}
        phases = {START: seconds - sum(phases.values()), **phases}
        peak = max(rank["peak_bytes"] for rank in usage["ranks"])
        digest = _digest(fit, record.get("validation"), out if request.job == "map" else None)
        out.unlink()
        return Timing(study, layout, fit["n"], phases, peak, digest)


def _check_ranks(layout: Layout, ranks: int) -> None:
    if ranks != layout.ranks:
        raise InputError(
            f"the launcher started {counted(ranks, 'rank')} for the layout {layout}: --launcher needs {{ranks}} where "
            "their number goes"
        )


def _cached_files() -> int:
    folder = cache_folder()
    return sum(len(files) for _, _, files in os.walk(folder)) if folder else 0


def _digest(fit: dict[str, Any], validation: Any, mapped: Path | None) -> str:
    digest = hashlib.sha256(json.dumps([[fit[key] for key in _RESULT_KEYS], validation]).encode())
    if mapped:
        with mapped.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()
