"""Refusing a job that would not fit, before it starts."""

from lifmpi.inference.problem import Problem
from lifmpi.system.memory import require_memory


def require_fit_memory(problem: Problem, rows: int, neighbours: int, filter_neighbours: int) -> None:
    """Check the master's node for its share of the rows and its threads' scratch. A filter may be kept too."""
    team, columns = problem.team, problem.store.tree.table.shape[1]
    # Neighbour lists; filter coefficients with their own index; patches, which hold about 1.6 sites a row.
    per_row = (
        2 * (neighbours + 1) * min(problem.data.summary.gap_patterns, 4)
        + 12 * (filter_neighbours + bool(filter_neighbours))
        + 13 * columns
        + 8 * problem.data.replicates
        + 32
    )
    scratch = (len(problem.space.free) + 2 + len(problem.model.structures)) * (
        32 * neighbours**2 + 8 * min(rows, 8192) * (neighbours + columns)
    )
    require_memory(
        team.ranks_on_node * (per_row * rows / team.size + scratch * team.threads.count),
        f"fitting {problem.count:,} sites with {neighbours} neighbours",
        "use more nodes, fewer --neighbours or fewer sites",
        team.ranks_on_node,
    )
