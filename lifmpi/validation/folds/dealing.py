"""Work on folds, dealt out to all ranks and threads.

The scored rows of all jobs stand in one line, of which each rank takes a run. So a rank prepares few of the jobs, and
a few large folds keep all ranks busy. A row's result must not depend on the rows that are worked on with it.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from lifmpi.parallel.assignment import runs_of
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError
from lifmpi.validation.folds.partitions import Fold

FoldTask = Callable[[Fold], np.ndarray]  # returns a row for each of the fold's scored rows


class Folded(Protocol):
    @property
    def folds(self) -> Sequence[Fold]: ...


class FoldJob(NamedTuple):
    """A rank that has some of its rows calls `prepare(a team of one, subject, *arguments)` once, for its task."""

    prepare: Callable[..., FoldTask]
    subject: Folded
    arguments: tuple[Any, ...] = ()
    is_divisible: bool = True  # or else the rows of a fold stay together


class _Piece(NamedTuple):
    job: int
    fold: int
    rows: range  # among the fold's scored ones
    cost: float


def run_jobs(team: Team, jobs: Sequence[FoldJob]) -> list[np.ndarray | InputError]:
    """On the master: return for each job the results of all its folds' rows, or else its refusal."""
    parts: list[list[Any]] = [[] for _ in jobs]
    for own in team.gather(_own_results, team, jobs):
        for job, result in own:
            parts[job].append(result)
    return [next((one for one in own if isinstance(one, InputError)), None) or np.concatenate(own) for own in parts]


def run_job(team: Team, job: FoldJob) -> np.ndarray:
    return accepted(run_jobs(team, [job]))[0]


def accepted(results: Sequence[np.ndarray | InputError]) -> list[np.ndarray]:
    """Return the results of some jobs, or raise the first refusal among them."""
    for result in results:
        if isinstance(result, InputError):
            raise result
    return [result for result in results if isinstance(result, np.ndarray)]


def _own_results(team: Team, jobs: Sequence[FoldJob]) -> list[tuple[int, np.ndarray | InputError]]:
    line = []
    for at, job in enumerate(jobs):
        sizes = np.array([len(fold.rows) for fold in job.subject.folds])
        # Hiding a fold's rows costs the same however few of them are scored.
        costs = (sizes + sizes.mean()).tolist()
        line += [_Piece(at, fold, range(size), costs[fold]) for fold, size in enumerate(sizes.tolist())]
    own = _runs(line, jobs, team.size)[team.rank]
    pieces = [piece for run in _runs(own, jobs, team.threads.count) for piece in run]

    def work(piece: _Piece) -> np.ndarray | InputError:
        task, fold = tasks[piece.job], jobs[piece.job].subject.folds[piece.fold]
        rows = slice(piece.rows.start, piece.rows.stop)
        own = replace(fold, rows=fold.rows[rows], weights=fold.weights[rows])
        return task if isinstance(task, InputError) else _or_refusal(task, own)

    with team.peers.failing_together():
        numbers = sorted({piece.job for piece in own})
        # Several jobs are prepared side by side, and a single one by all threads.
        lent = team.threads if len(numbers) == 1 else None
        prepared = team.threads.map(
            lambda job: _or_refusal(job.prepare, team.serial(lent), job.subject, *job.arguments),
            [jobs[at] for at in numbers],
        )
        tasks = dict(zip(numbers, prepared, strict=True))
        return [(piece.job, result) for piece, result in zip(pieces, team.threads.map(work, pieces), strict=True)]


def _runs(line: Sequence[_Piece], jobs: Sequence[FoldJob], count: int) -> list[list[_Piece]]:
    """Cut a line of pieces into so many runs of about equal cost."""
    if count == 1 or not line:
        return [list(line) for _ in range(count)]
    # Where runs abound, none reaches into a second job or fold, which it would have to prepare as well.
    by_job = [list(own) for _, own in itertools.groupby(line, lambda piece: piece.job)]
    groups = by_job if len(by_job) > 1 else [[piece] for piece in line]
    totals = np.cumsum([0.0, *(sum(piece.cost for piece in own) for own in groups)])
    shares = np.diff(np.rint(totals * (count / totals[-1]))).astype(int).tolist()
    if len(groups) > 1 and min(shares) > 1:
        return [run for own, share in zip(groups, shares, strict=True) for run in _runs(own, jobs, share)]
    sizes = np.array([len(piece.rows) for piece in line])
    starts, costs = np.cumsum(sizes) - sizes, np.repeat([piece.cost for piece in line] / sizes, sizes)
    cuts, runs = runs_of(costs, count), [list[_Piece]() for _ in range(count)]
    for piece, start, size in zip(line, starts.tolist(), sizes.tolist(), strict=True):
        ends = np.clip(cuts - start, 0, size)
        if not jobs[piece.job].is_divisible:
            ends = np.where(2 * ends > size, size, 0)
        for at in np.flatnonzero(np.diff(ends)).tolist():
            rows = piece.rows[ends[at] : ends[at + 1]]
            runs[at].append(piece._replace(rows=rows, cost=piece.cost * len(rows) / size))
    return runs


def _or_refusal(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except InputError as error:
        return error
