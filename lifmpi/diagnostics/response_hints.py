"""Values that were fitted as Gaussian, but look like presences, counts or catches."""

from lifmpi.diagnostics import rules
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers


def response_hints(fit: FittedModel, peers: Peers) -> list[str]:
    """Collective. The other responses take one column of values."""
    values = fit.observations.values
    if fit.is_latent or values.shape[1] > 1 or fit.observations.censored or peers.any((values < 0).any()):
        return []
    are_whole, zeros = not peers.any((values % 1).any()), peers.count((values == 0).sum())
    if are_whole and not peers.any((values > 1).any()):
        return ["the values are all 0 or 1, like presences: --response binomial maps their probability"]
    if are_whole and peers.count((values <= rules.SMALL_COUNT).sum()) >= rules.TELLING_SHARE * fit.n:
        return [
            "the values are whole numbers and often small, like counts: try --response negative-binomial or poisson "
            "with any --exposure, or --response binomial with --trials"
        ]
    if zeros >= rules.TELLING_SHARE * fit.n:
        return [f"{zeros / fit.n:.0%} of the values are 0 and the rest positive, like catches: try --response tweedie"]
    return []
