"""The workflow of `lifmpi detect` and `lifmpi.detect`."""

from collections.abc import Callable

from lifmpi.changepoints.detection import detect_in
from lifmpi.changepoints.result import Detection
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.parallel.peers import ALONE
from lifmpi.parallel.team import Team
from lifmpi.workflows.loading import read_files
from lifmpi.workflows.requests import DataFiles, DetectRequest


def run_detect(team: Team, request: DetectRequest, show: Callable[[Detection], None] | None = None) -> Detection:
    """`show` is given the result even if it then cannot be drawn."""
    series = request.series
    if isinstance(series, DataFiles):
        guard_outputs({"--plot": (request.plot, (".png",))}, series.paths)
        series = read_files(series, ALONE, dim=1)
    detection = detect_in(team, series, request.test)
    try:
        if request.plot is not None:
            from lifmpi.reporting.plots.change import plot_change

            plot_change(request.plot, detection)
    finally:
        if show:
            show(detection)
    return detection
