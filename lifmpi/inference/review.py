"""The last look at a fit: what would make a geostatistician doubt its map."""

from lifmpi.inference import misfits, oddities
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.runtime.cautions import Caution


def review(problem: Problem, estimate: Estimate) -> list[Caution]:
    """An outlier or a wrap distorts the fit so much that further advice about the model would be guesswork."""
    warnings = oddities.far_sites(problem) + oddities.unlike_replicates(problem)
    distortions = oddities.wrapping(problem) or misfits.outliers(problem, estimate)
    return warnings + (distortions or misfits.directions(problem, estimate) or misfits.scales(problem, estimate))
