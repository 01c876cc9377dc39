"""The variogram in space and time, and its picture.

Pairs are binned by distance and by time lag. The fitted variogram is averaged over the same pairs as the empirical one,
so the two can be compared even where no two observations share a time or a place, as along a satellite's track.
"""

from typing import TYPE_CHECKING

import numpy as np

from lifmpi.data.geometry import corners
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.reporting.canvas import BLUE, RED, label, new_figure, plain_log_ticks
from lifmpi.reporting.variogram import bins_of, measured_pairs, merged, summed_over_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOWEST, _BINS = -24, 100  # the octave below the data's extent at which the bins begin, and their number
_SHARES = (0.1, 0.3, 0.55, 0.8)  # of the pairs, at which the curves' classes end
_OWN_CLASS = 0.005  # of the pairs, from which those at one time, or one place, have a curve of their own
_COLOURS = ("black", BLUE, "#2e7d4f", "#d08a1e", RED)


def space_time_sums(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> np.ndarray:
    """Collective: return (distances, lags, 5): the pairs, and the sums of distance, lag, empirical and fitted value."""
    low, high = corners(fit.observations.points(), team.peers)
    extents = float(np.linalg.norm((high - low)[:-1])) or 1.0, float(high[-1] - low[-1]) or 1.0
    return summed_over_levels(team, fit, _level_sums, known, seed, extents)


def _level_sums(
    level: int, known: Conditioning, replicates: int, most: int, seed: int, extents: tuple[float, float]
) -> RemoteTask[np.ndarray]:
    covariance = known.covariance
    lags, empirical = yield from measured_pairs(level, known, replicates, most, seed)
    fitted = covariance.nugget + covariance.sill - covariance.between(lags, 0 * lags[:1]).ravel()
    lengths = np.linalg.norm(lags[:, :-1], axis=1), np.abs(lags[:, -1])
    across, along = (bins_of((one / extent) ** 2, _LOWEST, _BINS) for one, extent in zip(lengths, extents, strict=True))
    sums = [np.bincount(across * _BINS + along, one, _BINS**2) for one in (None, *lengths, empirical, fitted)]
    return np.stack(sums, axis=1).reshape(_BINS, _BINS, -1)


def curves(sums: np.ndarray) -> list[np.ndarray]:
    """Return the means along the first axis of the sums, for a few classes of the second, the shortest first."""
    shares = np.cumsum(sums[..., 0].sum(axis=0)) / sums[..., 0].sum()
    ends = sorted({*[1] * int(shares[0] >= _OWN_CLASS), *(shares.searchsorted(_SHARES) + 1)})
    bins = [merged(part.sum(axis=1)) for part in np.split(sums, ends, axis=1)[:-1] if part[..., 0].any()]
    return [one[:, 1:] / one[:, :1] for one in bins if len(one)]


def space_time_figure(fit: FittedModel, sums: np.ndarray) -> "Figure":
    figure = new_figure(4.8)
    names = "distance" + " (km)" * fit.lonlat, f"time lag ({label(str(fit.time_unit))})"
    for axis, (panel, title) in enumerate(zip(figure.subplots(1, 2), ("in space", "in time"), strict=True)):
        found = curves(sums.swapaxes(0, axis))
        for means, colour in zip(found, _COLOURS, strict=False):
            words = f"{float(f'{means[:, 1 - axis].mean():.2g}'):g}"
            panel.plot(means[:, axis], means[:, 2], "o", markersize=3.5, color=colour, label=words)
            panel.plot(means[:, axis], means[:, 3], color=colour, linewidth=1.2)
        panel.set(title=f"Variogram {title}", xlabel=names[axis], ylabel="semivariance", ylim=(0, None))
        lengths = np.concatenate([np.empty(0), *(means[:, axis] for means in found)])
        if lengths.any():
            if lengths.all():
                panel.set_xscale("log")
                plain_log_ticks(panel.xaxis)
            else:
                panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(lengths[lengths > 0].min())), linscale=0.4)
                panel.xaxis.set_major_formatter("{x:g}")
                panel.set_xlim(left=0)
            panel.legend(title=f"mean {names[1 - axis]}", loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3)
    return figure
