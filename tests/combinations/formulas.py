"""What dense formulas say of a case's results, given its estimates. Only the normal scores come from the package."""

import dense
import numpy as np
import pandas as pd
import several
from scipy import special
from scipy.spatial.distance import cdist

import lifmpi
from combinations.files import CELLS, MASK, POLYGONS, coord_names, frame_of, surface, value_names
from combinations.options import GEOMETRIES

NODES = np.linspace(-8, 8, 1601)  # an even rule, since the inverse of normal scores has kinks
WEIGHTS = np.exp(-(NODES**2) / 2)


def read_map(path):
    """Return a row for each target, whatever the format."""
    import geopandas
    import h5py
    import rasterio
    import xarray

    if path.suffix == ".h5":
        with h5py.File(path) as file:
            return pd.DataFrame({name: column[...] for name, column in file.items()})
    if path.suffix == ".nc":
        with xarray.open_dataset(path) as cube:
            return cube.drop_vars("crs", errors="ignore").to_dataframe().reset_index()
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            x, y = map(np.ravel, raster.xy(*np.indices(raster.shape).reshape(2, -1)))
            bands = {name: band.ravel() for name, band in zip(raster.descriptions, raster.read(), strict=True)}
        return pd.DataFrame({"x": x, "y": y, "lon": x, "lat": y, **bands})
    return geopandas.read_file(path) if path.suffix == ".gpkg" else pd.read_csv(path)


class Dense:
    """The model of a fit. Each value has a label, which is its variable or its replicate."""

    def __init__(self, case, folder, out):
        self.case, self.fit, self.names = case, lifmpi.load(out / "fit.h5"), value_names(case)
        self.data = pd.read_csv(folder / "data.csv", dtype={"cover": str} if case["covariate"] == "class" else None)
        values = self.data[self.names].to_numpy()
        if self.fit.n < np.isfinite(values).any(axis=1).sum():  # the method takes only complete rows, and says so
            assert any("dropped whole" in warning for warning in self.fit.warnings)
            values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
        self.rows, self.labels = np.nonzero(np.isfinite(values))
        self.sites, self.given = self.data.iloc[self.rows], values[self.rows, self.labels]
        self.y, steps = (self.forward(self.given + step, self.labels) for step in (0, 1e-6))
        self.slopes = (steps - self.y) / 1e-6
        if self.fit.transform == "normal-score":
            self.slopes = self.fit._fitted.scale.slope(values)[self.rows, self.labels]
        self.matrix = self.covariance(self.sites, self.labels)
        if "noise" in case["sites"]:
            self.matrix += np.diag(
                (self.sites["error"] * pd.Series(self.slopes).groupby(self.rows).transform("mean").to_numpy()) ** 2
            )
        self.design = self.regressors(self.sites, self.labels)
        self.beta = np.array([one["estimate"] for one in self.fit.coefficients.values()])
        self.penalty = self.prior_precision()

    def forward(self, values, labels):
        kind, power = self.fit.transform, np.broadcast_to(self.fit.power or 0, len(self.names))[labels]
        if kind == "normal-score":
            own = [self.fit._fitted.scale.of_variable(at * bool(self.fit.variables)) for at in range(len(self.names))]
            return np.choose(labels, [one.forward(values) for one in own])
        plain = {"none": values, "log": np.log(values), "sqrt": np.sqrt(values), "logit": special.logit(values / 20)}
        return plain.get(kind, special.boxcox(values, power))

    def inverse(self, normal, label):
        kind, power = self.fit.transform, np.broadcast_to(self.fit.power or 0, len(self.names))[label]
        if kind == "normal-score":
            return self.fit._fitted.scale.of_variable(label * bool(self.fit.variables)).inverse(normal)
        if kind == "boxcox":
            return np.nan_to_num(special.inv_boxcox(normal, power))
        plain = {"log": np.exp, "sqrt": lambda z: np.maximum(z, 0) ** 2, "logit": lambda z: 20 * special.expit(z)}
        return plain.get(kind, np.asarray)(normal)

    def points(self, table):
        coords = table[coord_names(self.case)].to_numpy(float)
        return dense.on_sphere(coords) if self.fit.lonlat else coords

    def covariance(self, table, labels, others=None, their_labels=None):
        """With the noise, unless `others` are given."""
        fit, points = self.fit, self.points(table)
        values = {name: fit.estimates[name] for name in fit._fitted.model.names}
        theirs, dim = None if others is None else self.points(others), GEOMETRIES[self.case["geometry"]][0]
        if fit.variables:
            return several.covariance(fit.family, values, points, labels, theirs, their_labels, dim)
        matrix = dense.covariance(fit.family, values, points, theirs, dim)
        if taper := fit.settings.get("taper"):
            matrix *= dense.correlation("wendland", cdist(points, points if others is None else theirs) / taper)
        return matrix * (labels[:, None] == (labels if others is None else their_labels))

    def regressors(self, table, labels):
        columns, (origin, sides) = [], frame_of(self.case)
        for name, _, owner in (name.partition(":") for name in self.fit.coefficients):
            if name == "cover" and self.case["covariate"] == "raster":
                column = surface(*((table[coord_names(self.case)[:2]] - origin[:2]) / sides[:2]).to_numpy().T)
            elif name.startswith("cover="):
                column = table["cover"] == name.removeprefix("cover=")
            else:
                column = np.ones(len(table)) if name == "intercept" else table[name]
            columns.append(np.asarray(column, float) * (labels == self.names.index(owner) if owner else 1))
        return np.column_stack([np.empty((len(table), 0)), *columns])

    def prior_precision(self):
        """Return the penalty of a ridge regression, on the coefficients in the user's units."""
        names = [name.partition(":") for name in self.fit.coefficients]
        penalty, is_class = np.zeros((len(names),) * 2), self.case["covariate"] == "class"
        if self.case["regression"] != "ridge" or not self.case["covariate"]:
            return penalty
        rows = self.data.iloc[np.unique(self.rows)]
        for label, sd in enumerate(np.atleast_1d(self.fit.settings["level_sd" if is_class else "slope_sd"])):
            own = [at for at, one in enumerate(names) if "cover" in one[0] and one[2] in ("", self.names[label])]
            cover = self.regressors(rows, np.full(len(rows), label))[:, own]
            variance = np.mean((cover - (self.fit.mean != "zero") * cover.mean()) ** 2)
            penalty[np.ix_(own, own)] = (np.eye(len(own)) - 1 / (len(own) + 1) if is_class else variance) / sd**2
        return penalty

    def solved(self, kept=slice(None)):
        """Return the coefficients, by generalised least squares with any penalty."""
        return self.spread(kept) @ self.design[kept].T @ np.linalg.solve(self.matrix[kept][:, kept], self.y[kept])

    @property
    def is_by_likelihood(self):
        """Whether the coefficients are those of generalised least squares."""
        is_held = any("so it is held" in warning for warning in self.fit.warnings)
        has_pilots_mean = "--filter" in self.case["method"]
        return self.case["regression"] != "ols" and not (is_held or has_pilots_mean)

    def spread(self, kept=slice(None)):
        design = self.design[kept]
        return np.linalg.inv(design.T @ np.linalg.solve(self.matrix[kept][:, kept], design) + self.penalty)

    def kriged(self, targets, label, kept=slice(None), beta=None):
        """Return the means, the covariance of simple kriging's errors, and what the coefficients' errors add."""
        labels, beta = np.full(len(targets), label), self.beta if beta is None else beta
        towards = self.covariance(self.sites[kept], self.labels[kept], targets, labels)
        weights, design = np.linalg.solve(self.matrix[kept][:, kept], towards), self.regressors(targets, labels)
        left = design - weights.T @ self.design[kept]
        errors = self.covariance(targets, labels, targets, labels) - weights.T @ towards
        return (
            design @ beta + weights.T @ (self.y - self.design @ beta)[kept],
            errors,
            left @ self.spread(kept) @ left.T,
        )

    def expectation(self, mean, sd, label):
        return self.inverse(mean[:, None] + sd[:, None] * NODES, label) @ WEIGHTS / WEIGHTS.sum()

    def column(self, results, name, label):
        own = f"{name}_{self.names[label]}"
        return results[own if own in results else name].to_numpy(float)


def close(what, found, expected, tolerance):
    worst = np.max(np.abs(found - expected) / tolerance, initial=0)
    assert worst <= 1, f"{what} is {worst:.3g} times as far from the dense formula as it may be"


def check_fit(model):
    fit = model.fit
    if model.is_by_likelihood and fit.method in ("lif", "vecchia"):
        close("a coefficient", model.beta, model.solved(), 0.02 * np.sqrt(np.diag(model.spread())))
        if model.penalty.any():  # `test_ridge.py` checks the marginal likelihood
            return
        log_likelihood = dense.gls(model.matrix, model.y, model.design)[0]
        close("the log-likelihood", fit.log_likelihood, log_likelihood + np.log(model.slopes).sum(), 0.02)


def with_covariates(case, results, source):
    """Find each result's row in the file of targets."""
    names = coord_names(case)
    if case["covariate"] not in ("number", "class"):
        return results
    if case["targets"] == "--fill":  # a site may come twice
        return results.assign(
            cover=source[source[value_names(case)].isna().any(axis=1)]["cover"].to_numpy()[results.index]
        )
    return results.assign(cover=source["cover"].to_numpy()[cdist(results[names], source[names]).argmin(axis=1)])


def areas_of(case, targets):
    """Yield each area's points, and their weights."""
    (origin, sides), names = frame_of(case), coord_names(case)
    names = names[: len(origin)]
    steps = (np.arange(count := {1: 200, 2: 36, 3: 12}[len(origin)]) + 0.5) / count
    unit = steps[np.indices([count] * len(origin)).reshape(len(origin), -1).T]
    for at in range(len(targets)):
        if case["targets"] == "--over cells":
            places = targets[names].to_numpy(float)[at] + (unit - 0.5) * sides / CELLS
        else:
            low, high = np.reshape(POLYGONS[at], (2, 2))
            places = origin + sides * (low + unit * (high - low))
        points = pd.DataFrame(places, columns=names)
        points = points.assign(t=targets["t"].iloc[at]) if case["time"] else points
        weights = np.cos(np.radians(points["lat"].to_numpy())) if "lat" in names else np.ones(len(points))
        yield points.assign(cover=targets["cover"].iloc[at]) if "cover" in targets else points, weights / weights.sum()


def check_map(model, folder, out):
    case, results = model.case, read_map(out / f"map{model.case['out']}")
    is_mapped = np.isfinite(model.column(results, "mean", 0))
    check_empty_targets(model, results, is_mapped)
    source = model.data if case["targets"] == "--fill" else pd.read_csv(folder / "targets.csv", dtype={"cover": object})
    if case["targets"] != "--over polygons":
        results = with_covariates(case, results[is_mapped], source)
    has_own_sd = model.fit.variables or any(name.startswith("sd_a") for name in results)
    for label in range(len(model.names)):
        mean, sd = (model.column(results, name, label) for name in ("mean", "sd"))
        if case["targets"].startswith("--over"):
            check_averages(model, results, label, mean, sd if has_own_sd or not label else None)
        else:
            check_points(model, results[sd > 0], label)


def check_empty_targets(model, results, is_mapped):
    case, (origin, sides), names = model.case, frame_of(model.case), coord_names(model.case)
    if case["targets"] == "--fill":
        return
    expected = np.ones(len(results), dtype=bool)
    if case["limit"] == "--mask" and case["targets"] != "--over polygons":
        expected = results[names[0]] < origin[0] + sides[0] * MASK[2]
    if case["limit"] == "--max-distance" and case["targets"] != "--over polygons":
        flat = [one[names[: min(len(origin), 2)]].to_numpy(float) for one in (results, model.sites)]
        expected = cdist(*map(dense.on_sphere, flat) if model.fit.lonlat else flat).min(axis=1) <= (
            400 if model.fit.lonlat else 40
        )
    assert (is_mapped == expected).all(), "other targets are empty than should be"


def check_points(model, results, label):
    normal, errors, added = model.kriged(results, label)
    simple, sd = np.sqrt(np.diag(errors).clip(0)), np.sqrt((np.diag(errors) + np.diag(added)).clip(0))
    room = 0.01 * sd + 1e-3 * model.y.std()

    def between(name, low, high):
        found = model.column(results, name, label)
        close(name, found, (low + high) / 2, np.abs(high - low) / 2 + 1e-9)

    middle = "mean" if model.fit.transform == "none" else "median"
    between(middle, model.inverse(normal - room, label), model.inverse(normal + room, label))
    if not model.is_by_likelihood:  # the coefficients are less sure then
        assert model.fit.transform != "none" or (model.column(results, "sd", label) >= simple - room).all()
        return
    if model.fit.transform == "none":
        between("sd", sd - room, sd + room)
    between("mean", *(model.expectation(normal + side * 2 * room, sd, label) for side in (-1, 1)))
    if model.case["question"].startswith("--quantiles"):
        between("q0.9", *(model.inverse(normal + special.ndtri(0.9) * sd + side * 3 * room, label) for side in (-1, 1)))
    if model.case["question"].startswith("--exceeds"):
        limit = model.forward(np.array([2.0]), np.array([label]))
        between(
            "p_exceeds_2",
            *(special.ndtr((normal - limit + side * 4 * room) / (sd + 1e-12)) + side * 0.01 for side in (-1, 1)),
        )
    if model.case["question"].startswith("--samples"):
        between("sample_1", *(model.inverse(normal + side * 7 * (sd + room), label) for side in (-1, 1)))


def check_averages(model, results, label, means, sds):
    is_cut = model.case["limit"] == "--max-distance" and model.case["targets"] == "--over polygons"
    for at, (points, weights) in zip(range(0 if is_cut else 2), areas_of(model.case, results), strict=False):
        normal, errors, added = model.kriged(points, label)
        sd = np.sqrt(np.diag(errors + added).clip(0))
        slopes = (
            weights * (model.expectation(normal + 1e-3, sd, label) - model.expectation(normal - 1e-3, sd, label)) / 2e-3
        )
        spread, scale = np.sqrt(max(slopes @ (errors + added) @ slopes, 0)), model.given.std()
        if model.is_by_likelihood or model.fit.transform == "none":
            close("an average", means[at], weights @ model.expectation(normal, sd, label), 0.1 * spread + 0.01 * scale)
        if model.is_by_likelihood and model.fit.transform == "none" and sds is not None:
            close("an average's sd", sds[at], spread, 0.1 * spread + 0.01 * scale)


def check_validation(model, out):
    """Validation takes neighbours and a sample, and so agrees only to a fraction of a standard deviation."""
    case, held, names = model.case, pd.read_csv(out / "held.csv"), coord_names(model.case)
    labels = (held.get("variable", held.get("replicate", 1)) - 1) * np.ones(len(held), int)
    for at in range(len(held)):
        is_own = (np.abs(model.data[names] - held[names].iloc[at]).max(axis=1) < 1e-9).to_numpy()
        is_own = is_own & np.isclose(model.data[model.names[labels[at]]], held["observed"][at])
        assert is_own.any(), "a held-out value is none of the data's"
        if at % 9 or case["validate"] != "--groups group" or model.fit.variables or not model.is_by_likelihood:
            continue
        target = model.data[is_own][:1]
        kept = (model.sites["group"] != target["group"].iloc[0]).to_numpy()
        beta = model.solved(kept)
        normal, errors, added = model.kriged(target, labels[at], kept, beta)
        expected = model.expectation(normal, np.sqrt(np.diag(errors + added).clip(0)), labels[at])
        close("a held-out mean", held["mean"][at], expected, 0.3 * held["sd_observed"][at])


def check(case, folder, out):
    if "--regions" in case["method"]:  # each target has a covariance of its own, which `test_regions.py` checks
        assert np.isfinite(read_map(out / f"map{case['out']}").filter(like="mean").to_numpy()).any()
        return
    model = Dense(case, folder, out)
    check_fit(model)
    check_map(model, folder, out)
    if case["validate"]:
        check_validation(model, out)
