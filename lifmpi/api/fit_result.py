"""`lifmpi.Fit` and `lifmpi.load`: the public face of a fitted model."""

import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from lifmpi.api.collective import LocalFit, run_with_fit
from lifmpi.api.keywords import check_keywords
from lifmpi.model.fitted import FittedModel, Summary, summary_of
from lifmpi.parallel.team import Team, run_on
from lifmpi.system import progress
from lifmpi.system.errors import check_count
from lifmpi.system.extras import require
from lifmpi.system.fit_warnings import with_warnings
from lifmpi.workflows.loading import load_distributed
from lifmpi.workflows.requests import ReportRequest, ValidateRequest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from lifmpi.prediction.results import Prediction
    from lifmpi.validation.result import Validation


@dataclass(kw_only=True, eq=False, repr=False)
class Fit(Summary):
    """A fitted model with its data, from `estimate` or `load`. The attributes are the keys of the JSON.

    Attributes
    ----------
    estimates : every parameter, fixed ones too, and the derived figures, in the units of the data and coordinates
    standard_errors, intervals : of what was estimated, with None for what the data do not identify. Intervals are 95%.
    coefficients : for each regressor of the mean, its "estimate", "standard_error" and "interval"
    lif_estimates : LIF's own optimum, or None if LIF was not used. `settings["finished_by"]` says if it stands.
    log_likelihood : by which to compare models of the same data and seed
    transform, shift, limits, power : of the scale that the estimates are on
    selection : with family="auto", the models that were tried and their CRPS
    calibration : with calibrate=True, the "factors" on standard deviations at some "distances" from the data
    converged, warnings : read these before you trust the rest

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((500, 2))
    >>> fit = lifmpi.estimate(coords, lifmpi.simulate(coords), fix={"smoothness": 1, "nugget": 0})
    >>> list(fit.estimates)
    ['variance', 'range', 'smoothness', 'nugget', 'microergodic', 'practical_range']
    """

    _origin: FittedModel
    _is_part: bool = False  # whether other ranks have the rest of its data
    _index: Any = None  # an empty frame with the index of the data, if they had one

    @property
    def _fitted(self) -> FittedModel:
        """The attributes count as they are now, since a user may have changed them."""
        return replace(self._origin, **summary_of(self))

    @property
    def _local(self) -> LocalFit:
        return LocalFit(self._fitted, self._is_part)

    def predict(
        self,
        coords: Any = None,
        covariates: Any = None,
        *,
        time: "ArrayLike | None" = None,
        times: "ArrayLike | str | None" = None,
        neighbours: int | None = None,
        samples: int = 0,
        seed: int | None = None,
        quantiles: "ArrayLike | None" = None,
        exceeds: "ArrayLike | None" = None,
        over: Any = None,
        cell_size: "ArrayLike | None" = None,
        mask: Any = None,
        max_distance: float | None = None,
        at_crs: Any = None,
        unseen: str = "refuse",
        parameters: bool = False,
        threads: int | None = None,
        comm: Any = None,
        distributed: bool = False,
    ) -> "Prediction":
        """Krige at `coords`, (m,) or (m, d), in the units of the fit's coordinates.

        A data frame, an xarray object or the path of a file gives its coordinates and covariates by their names.
        Targets that declare a reference system are converted to the fit's. For an xarray object, a raster, and the
        arrays of `numpy.meshgrid` given as (X, Y), the results have that shape in place of m. A raster's
        empty cells stay empty: to fill them, open it with xarray.

        With the regressors x at a target and X at the sites, their covariances k to the target and K among each other,
        b = K⁻¹k and u = x - Xᵀb, the mean is xᵀβ + bᵀ(y - Xβ), and its variance is sill - kᵀb + uᵀ Cov(β) u.

        Parameters
        ----------
        covariates : (m, p), needed if the fit has any that did not come from a raster. In a dictionary, one may be
            a raster: its path, or an xarray object.
        time : for a fit with a time, (m,) or one for all, unless `coords` have it as their last column
        times : in place of that, each target is kriged at each of these, and the results are (m, times). They may be
            given as "START:STOP:STEP".
        neighbours : how many of the nearest observations a target is kriged from; by default chosen
        samples : how many conditional simulations to draw
        seed : of those. By default it follows from the data and the targets, so that other maps get other draws.
        quantiles, exceeds : levels, and thresholds whose chance of being passed is wanted, for the noise-free value
        over : for block kriging, "cells" around the targets, which are a grid's or have a `cell_size`; or in place of
            `coords`, polygons as a path or a GeoDataFrame
        mask, max_distance : targets outside polygons or a raster, or further than this from any site, get NaN
        at_crs : the reference system of `coords`, if it is not the fit's and they do not declare it
        unseen : "refuse", or "empty" for NaN at targets with a level that the fit never saw
        parameters : whether to add the covariance's parameters at each target, which differ if the fit has regions
        threads, comm : as in `estimate`
        distributed : whether each rank of `comm` gives its own targets, and gets the results for those alone

        Examples
        --------
        >>> import lifmpi
        >>> model = {"variance": 1, "range": 2, "nugget": 0}
        >>> fit = lifmpi.estimate([0, 1, 2, 3], [1, 3, 2, 4], family="exponential", fix=model)
        >>> fit.predict([1, 1.5]).mean.round(2)
        array([3. , 2.5])
        """
        from lifmpi.api.caller_targets import TargetArguments
        from lifmpi.api.predict import predict_for_caller

        return predict_for_caller(
            self._local,
            TargetArguments(coords, time=time),
            covariates,
            threads,
            comm,
            distributed=bool(distributed),
            neighbours=neighbours,
            samples=samples,
            seed=seed,
            quantiles=quantiles,
            exceeds=exceeds,
            times=times,
            over=over,
            cell_size=cell_size,
            mask=mask,
            max_distance=max_distance,
            at_crs=at_crs,
            unseen=unseen,
            parameters=bool(parameters),
        )

    def grid(
        self,
        cell_size: "ArrayLike | None" = None,
        extent: "ArrayLike | None" = None,
        mask: Any = None,
        *,
        covariates: Any = None,
        threads: int | None = None,
        comm: Any = None,
        **options: Any,
    ) -> "Prediction":
        """Predict on a regular grid. The results have the shape (ny, nx), and their `axes` are the cell centres.

        With `times` they are (nt, ny, nx).

        Parameters
        ----------
        cell_size : one, or one for each coordinate; by default a round one
        extent : (x0, y0, x1, y1), the outer edges; by default the grid covers the data
        covariates : a dictionary of rasters, where they are not those of the fit
        mask, threads, comm, options : as in `predict`

        Examples
        --------
        >>> import lifmpi, numpy as np
        >>> coords = np.random.default_rng(0).random((200, 2))
        >>> fit = lifmpi.estimate(coords, np.exp(lifmpi.simulate(coords)), transform="log")
        >>> fit.grid(0.1, extent=(0, 0, 1, 0.5), exceeds=2).exceeds.shape
        (5, 10)
        """
        from lifmpi.api.predict import predict_for_caller

        check_keywords(
            Fit.grid,
            options,
            (
                "times",
                "neighbours",
                "samples",
                "seed",
                "quantiles",
                "exceeds",
                "over",
                "max_distance",
                "unseen",
                "parameters",
            ),
        )
        return predict_for_caller(
            self._local, None, covariates, threads, comm, cell_size=cell_size, extent=extent, mask=mask, **options
        )

    def total(
        self,
        targets: Any = None,
        weights: Any = None,
        by: Any = None,
        *,
        covariates: Any = None,
        time: "ArrayLike | None" = None,
        neighbours: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        comm: Any = None,
        **options: Any,
    ) -> list[dict[str, Any]]:
        """Add up what would be measured at the targets, so with the nugget; for counts and the like, their rate.

        Return for each group its "group", "mean", "sd", and the "lower" and "upper" end of a 95% interval. With
        several value columns, each has totals of its own, which name their "variable" or "replicate".

        Parameters
        ----------
        targets : as the `coords` of `predict`. By default they are a grid, as in `grid`.
        weights : what multiplies each target, such as its area: a number, a column's name, or one for each target
        by : for a total of each label or time: a column's name, or a label for each target
        covariates, time, neighbours, seed, threads, comm : as in `predict`
        options : `times`, `mask`, `max_distance`, `at_crs` and `unseen`; and for a grid `cell_size` and `extent`

        Examples
        --------
        >>> import lifmpi
        >>> model = {"variance": 1, "range": 2, "nugget": 0}
        >>> fit = lifmpi.estimate([0, 1, 2, 3], [1, 3, 2, 4], family="exponential", fix=model)
        >>> [round(one["mean"], 1) for one in fit.total([1, 1.5, 3], weights=10, by=["a", "a", "b"])]
        [55.0, 40.0]
        """
        from lifmpi.api.caller_targets import TargetArguments
        from lifmpi.api.predict import totals_for_caller

        check_keywords(Fit.total, options, ("times", "mask", "max_distance", "at_crs", "unseen", "cell_size", "extent"))
        at = TargetArguments(targets, covariates, time)
        return totals_for_caller(self._local, at, threads, comm, neighbours, seed, weights=weights, by=by, **options)

    def validate(
        self,
        like: "ArrayLike | None" = None,
        folds: str | None = None,
        groups: "ArrayLike | None" = None,
        *,
        refit: bool = False,
        seed: int = 0,
        threads: int | None = None,
        comm: Any = None,
    ) -> "Validation":
        """Hold values out, krige them from the rest, and score that beside four baselines.

        Parameters
        ----------
        like : the coordinates of the targets, as for `predict`. By default they are the rows that had no value, or
            else a grid over the sampled area.
        folds : "gaps", the default, holds out sites that lie as far from the other data as the targets do. The others
            are "random", "blocks" and "one-out".
        groups : in place of `folds`, a label for each row of the data. Rows that share one are held out together.
            For a fit of a file, this may be the name of a column.
        refit : whether the covariance is estimated again for each fold. The mean's coefficients always are.
        seed, threads, comm : as in `estimate`

        Examples
        --------
        >>> import lifmpi, numpy as np
        >>> coords = np.random.default_rng(0).random((500, 2))
        >>> fit = lifmpi.estimate(coords, lifmpi.simulate(coords))
        >>> fit.validate(folds="random").rmse < fit.validate(groups=coords[:, 0] > 0.5).rmse
        True
        """
        from lifmpi.api.caller_targets import given_like
        from lifmpi.data.checks.shapes import check_same_index
        from lifmpi.reporting.plots.validation import with_plots
        from lifmpi.workflows.validation import run_validate

        def job(team: Team, fit: FittedModel) -> "Validation":
            request = ValidateRequest(given_like(like), folds, groups, refit=bool(refit), seed=seed)
            check_same_index(data=self._index, groups=groups)
            return with_plots(fit, run_validate(team, fit, request))

        return run_with_fit(comm, threads, self._local, job)

    def variogram(
        self,
        bins: "int | ArrayLike" = 15,
        directions: "int | ArrayLike | None" = None,
        *,
        seed: int = 0,
        threads: int | None = None,
        comm: Any = None,
    ) -> Any:
        """Return the variogram as a pandas data frame: `lag`, `direction`, `pairs`, `empirical` and `model`.

        `empirical` is half the mean squared difference of the values less their fitted mean, on the scale of any
        transform. `lag` and `model` are averages over the same pairs. Several variables add a column `variable`.

        Parameters
        ----------
        bins : the edges of the classes of distance, or how many equal ones reach a little beyond the fitted range
        directions : angles in degrees anticlockwise from the first coordinate, or how many even ones. A pair counts
            if it lies within 22.5° of one, or less if they are closer. By default all pairs count, and `direction`
            is NaN.
        seed : picks the sample of pairs, which more than 1,024 sites need
        threads, comm : as in `estimate`

        Examples
        --------
        >>> import lifmpi, numpy as np
        >>> coords = np.random.default_rng(0).random((300, 2))
        >>> lifmpi.estimate(coords, lifmpi.simulate(coords)).variogram(5, directions=[0, 90]).shape
        (10, 5)
        """
        from lifmpi.reporting.variograms.table import variogram_table

        def job(team: Team, fit: FittedModel) -> dict[str, Any]:
            return team.run(variogram_table, team, fit, bins, directions, seed)

        table = run_with_fit(comm, threads, self._local, job)
        if self.variables:
            table["variable"] = [self.variables[number - 1] for number in table["variable"]]
        return require("pandas", "frames", "the variogram's table").DataFrame(table)

    def summary(self) -> str:
        """Return the estimates as text, followed by the warnings."""
        return with_warnings(repr(self), self.warnings)

    def plot(self, *, seed: int = 0, threads: int | None = None, comm: Any = None) -> Any:
        """Return a matplotlib figure of the empirical and the fitted variogram. With `comm`, only rank 0 gets one."""
        from lifmpi.reporting.plots.canvas import pyplot_figure, require_matplotlib
        from lifmpi.reporting.report import variogram_picture
        from lifmpi.reporting.report_data import report_data

        figures = []  # not the job's result, which would be sent to every rank

        def job(team: Team, fit: FittedModel) -> None:
            check_count("seed", seed, 0)
            require_matplotlib()
            figures.append(pyplot_figure(variogram_picture, team.run(report_data, team, fit, seed)))

        run_with_fit(comm, threads, self._local, job)
        return figures[0] if figures else None

    def report(
        self,
        path: str | os.PathLike[str],
        like: "ArrayLike | None" = None,
        *,
        seed: int = 0,
        threads: int | None = None,
        comm: Any = None,
    ) -> None:
        """Write what `lifmpi report` does: the page as .html, its figure as .png, or the variogram as .csv.

        Parameters
        ----------
        like, seed, threads, comm : as in `validate`
        """
        from lifmpi.api.caller_targets import given_like
        from lifmpi.workflows.report import run_report

        def job(team: Team, fit: FittedModel) -> None:
            result = run_report(team, fit, ReportRequest(path, given_like(like), seed))
            if not result.validation:  # or else its warnings stand on the page
                for warning in result.warnings:
                    progress.warn(warning)

        run_with_fit(comm, threads, self._local, job)

    def save(self, path: str | os.PathLike[str], comm: Any = None) -> None:
        """Write the fit and its data as HDF5 for `load`. A failure leaves an older file as it was.

        With `comm` the call is collective, and the ranks write side by side.
        """
        from lifmpi.io.storage.fit_file import save_fit
        from lifmpi.io.writers.guard import guard_outputs

        def job(team: Team, fit: FittedModel) -> None:
            # A fit may replace the file that it was loaded from.
            fit = replace(fit, inputs=tuple(one for one in fit.inputs if one.path != fit.path))
            guard_outputs({"path": (path, ("",))}, (), fit)
            team.run(save_fit, fit, path, team.peers)

        run_with_fit(comm, 1, self._local, job)

    def __repr__(self) -> str:
        from lifmpi.reporting.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from lifmpi.reporting.page import snippet

        return snippet(self._fitted)


def fit_from(fitted: FittedModel, is_part: bool = False, index: Any = None) -> Fit:
    return Fit(**summary_of(fitted), _origin=fitted, _is_part=bool(is_part), _index=index)


def load(path: str | os.PathLike[str], comm: Any = None) -> Fit:
    """Return the fit that `Fit.save` or `lifmpi fit --out` wrote, in this release or any earlier one.

    With `comm` the call is collective, and each rank reads and keeps a part of the data, as if from `estimate` with
    `distributed=True`.

    Examples
    --------
    >>> import lifmpi, numpy as np, tempfile
    >>> coords = np.random.default_rng(0).random((200, 2))
    >>> fit = lifmpi.estimate(coords, lifmpi.simulate(coords))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.h5")
    ...     lifmpi.load(f"{folder}/fit.h5").estimates == fit.estimates
    True
    """
    return run_on(comm, 1, lambda team: fit_from(team.run(load_distributed, team, path), team.size > 1))
