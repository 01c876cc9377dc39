"""Tasks that read from other ranks as they go, much as with `MPI_Get`, but through batched messages.

A remote task is a generator. It yields a `RemoteRequest`, each of whose rows names a rank, and is sent the answers.
Callers write `yield from`. The requests of all waiting tasks travel together, so a round costs a few messages however
many tasks there are. On one rank a task has nothing to ask, and runs to its end on one thread like any other.
"""

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lifmpi.parallel.assignment import ROWS_A_TASK, spans
from lifmpi.parallel.crashes import abort_on_error
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.registry import Distributed, Registry
from lifmpi.parallel.routing import Route, owners
from lifmpi.parallel.threads import Threads

_TASKS_A_THREAD = 8  # under way at once, which bounds their memory
_ROWS_A_THREAD = 1 << 15  # that a rank answers at once, however many others ask it

Result = TypeVar("Result")


class RemoteRequest(NamedTuple):
    """Each rank in `ranks` answers its rows with `serve(*subjects, *options, *rows)`, a sequence of arrays."""

    serve: Callable[..., Sequence[np.ndarray]]
    subjects: tuple[Distributed, ...]  # registered, so that the answering rank takes its own
    options: tuple[Any, ...]
    ranks: np.ndarray
    rows: tuple[np.ndarray, ...]


# A task that yields None waits until no other has a request left, so that the ranks do their heavy work at one time.
RemoteTask = Generator[RemoteRequest | None, Any, Result]


def run_locally(task: RemoteTask[Result]) -> Result:
    """Return the result of a task on data that this process holds whole."""
    try:
        while task.send(None) is None:
            pass
    except StopIteration as end:
        return end.value
    raise RuntimeError("a task asked for another rank's data outside its team")


def take_rows(
    owner: Distributed, edges: np.ndarray, rank: int, positions: np.ndarray, *fields: str
) -> RemoteTask[list[np.ndarray]]:
    """Return the rows at any global positions of the `owner`'s arrays with these names."""
    arrays = [getattr(owner, name) for name in fields]
    if len(edges) == 2:
        return [array.take(positions, axis=0) for array in arrays]
    is_foreign = (positions < edges[rank]) | (positions >= edges[rank + 1])
    wanted, where = np.unique(positions[is_foreign], return_inverse=True)
    ranks = owners(edges, wanted)
    answers = yield RemoteRequest(_own_rows, (owner,), (fields,), ranks, (wanted - edges[ranks],))
    results = []
    for array, answer in zip(arrays, answers, strict=True):
        results.append((array if len(array) else answer).take(positions - edges[rank], axis=0, mode="clip"))
        results[-1][is_foreign] = answer.take(where, axis=0)
    return results


def run_remote_tasks(peers: Peers, threads: Threads, registry: Registry, tasks: Sequence[RemoteTask]) -> list[Any]:
    """Collective. If a task fails, this rank still answers the others, and raises the error at the end."""
    if peers.size == 1:
        return threads.map(run_locally, tasks)
    results: list[Any] = [None] * len(tasks)
    failures: list[Exception] = []

    def advance(step: tuple[int, Any]) -> RemoteRequest | None:
        try:
            return tasks[step[0]].send(step[1])
        except StopIteration as end:
            results[step[0]] = end.value
        except Exception as error:
            failures.append(error)
        unfinished.remove(step[0])
        return None

    batches = iter(spans(len(tasks), _TASKS_A_THREAD * threads.count))
    unfinished: set[int] = set()
    steps: list[tuple[int, Any]] = []
    is_resting = False
    with abort_on_error(peers):
        while True:
            if not steps and not is_resting:
                unfinished.update(next(batches, ()))
                steps = [(at, None) for at in sorted(unfinished)]
            asked: dict[bytes, dict[int, RemoteRequest]] = {}
            for (at, _), request in zip(steps, threads.map(advance, steps), strict=True):
                if request is not None:
                    asked.setdefault(_kind(request, registry), {})[at] = request
            news = peers.allgather((sorted(asked), bool(unfinished), bool(steps)))
            kinds, steps = sorted({kind for own, _, _ in news for kind in own}), []
            for kind in kinds:
                requests = asked.get(kind, {})
                steps += zip(requests, _answers(peers, threads, registry, kind, [*requests.values()]), strict=True)
            if not kinds and not is_resting and not any(has_worked for _, _, has_worked in news):
                break
            if not kinds and any(has_tasks for _, has_tasks, _ in news):
                steps = [(at, None) for at in sorted(unfinished)]
            is_resting = any(has_tasks for _, has_tasks, _ in news)
    if failures:
        raise failures[0]
    return results


def _own_rows(owner: Distributed, fields: tuple[str, ...], places: np.ndarray) -> list[np.ndarray]:
    return [getattr(owner, name).take(places, axis=0) for name in fields]


def _kind(request: RemoteRequest, registry: Registry) -> bytes:
    """Describe all but the rows, so that a rank which has no such request itself can take part."""
    forms = [(rows.dtype.str, rows.shape[1:]) for rows in request.rows]
    return pickle.dumps((request.serve, [*map(registry.handle_of, request.subjects)], request.options, forms))


def _answers(
    peers: Peers, threads: Threads, registry: Registry, kind: bytes, requests: list[RemoteRequest]
) -> Iterator[list[np.ndarray]]:
    serve, keys, options, forms = pickle.loads(kind)
    subjects = [*map(registry.resolve, keys)]
    ranks = np.concatenate([np.empty(0, np.intp), *(request.ranks for request in requests)])
    rows = [
        np.concatenate([np.empty((0, *shape), dtype), *(request.rows[at] for request in requests)])
        for at, (dtype, shape) in enumerate(forms)
    ]

    def answered(route: Route, rows: list[np.ndarray]) -> list[np.ndarray]:
        arrived = [route.send(part) for part in rows]
        runs = spans(route.arrivals, max(ROWS_A_TASK, -(-route.arrivals // threads.count))) or [range(0)]
        parts = threads.map(
            lambda run: serve(*subjects, *options, *(one[run.start : run.stop] for one in arrived)), runs
        )
        return [route.back(np.concatenate(part)) for part in zip(*parts, strict=True)]

    route = Route(peers, ranks)
    turns = int(peers.max(-(-route.arrivals // (_ROWS_A_THREAD * threads.count))))
    if turns == 0:
        answers = serve(*subjects, *options, *rows)
    elif turns == 1:
        answers = answered(route, rows)
    else:
        answers = []
        for turn in range(turns):
            parts = answered(Route(peers, ranks[turn::turns]), [part[turn::turns] for part in rows])
            answers = answers or [np.empty((len(ranks), *part.shape[1:]), part.dtype) for part in parts]
            for whole, part in zip(answers, parts, strict=True):
                whole[turn::turns] = part
    ends = np.cumsum([0, *(len(request.ranks) for request in requests)]).tolist()
    return ([whole[start:stop] for whole in answers] for start, stop in zip(ends, ends[1:], strict=False))
