"""The processes of `commands.py peers` and `counts.py` that need pandas or GPBoost."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd


def split(folder):
    """Write training and held-out rows into the current folder."""
    bcef = pd.read_csv(Path(folder, "bcef.csv.gz")).rename(columns={"FCH": "value", "PTC": "cover"})
    train = bcef.sample(100_000, random_state=0)
    heaton = pd.read_csv(Path(folder, "heaton_satellite.csv.gz")).rename(columns={"Lon": "x", "Lat": "y"})
    tables = {
        "bcef_train": train,
        "bcef_test": bcef.drop(train.index),
        "heaton_train": heaton.assign(value=heaton.MaskTemp),
        "heaton_test": heaton.assign(value=heaton.TrueTemp)[heaton.MaskTemp.isna()],
    }
    for name, table in tables.items():
        table.filter(["x", "y", "value", "cover"]).dropna().to_csv(f"{name}.csv", index=False)


def split_in_time(folder):
    table = pd.read_csv(Path(folder, "kaust2022", "2a_4.csv.gz")).query("test == 0")
    table[table.t <= 20].to_csv("early.csv", index=False)


def gpboost_in_time(threads):
    from gpboost import GPModel

    table = pd.read_csv("early.csv")
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": int(threads), "cov_fct_shape": 0.5}
    fit = GPModel(gp_coords=table[["t", "x", "y"]].to_numpy(), cov_function="matern_space_time", **options)
    fit.fit(y=table.z.to_numpy(), X=np.ones((len(table), 1)))
    print(json.dumps({"log_likelihood": -fit.get_current_neg_log_likelihood()}))


def predict(name, threads):
    """Time what is timed for GPBoost: reading the targets, and predicting from a model that is in memory."""
    import lifmpi

    fit = lifmpi.load("fit.h5")
    # Like GPBoost after its fit, have the library loaded.
    fit.predict([[0.0, 0.0]], [0.0] if "cover" in fit.coefficients else None)
    started = time.perf_counter()
    table = pd.read_csv(f"{name}_test.csv")
    fit.predict(table, table if "cover" in table else None, threads=int(threads))
    print(json.dumps({"predict_seconds": time.perf_counter() - started}))


def gpboost(name, threads):
    from gpboost import GPModel

    def columns(part):
        table = pd.read_csv(f"{name}_{part}.csv").assign(one=1.0)
        return table[["x", "y"]].to_numpy(), table.value.to_numpy(), table.filter(["one", "cover"]).to_numpy()

    coords, values, design = columns("train")
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": int(threads)}
    model = GPModel(gp_coords=coords, cov_function="exponential", **options)
    model.fit(y=values, X=design)
    nugget, variance, reach = np.asarray(model.get_cov_pars()).ravel()[:3]
    started = time.perf_counter()
    coords, values, design = columns("test")
    guess = model.predict(gp_coords_pred=coords, X_pred=design, predict_var=True, predict_response=True)
    seconds, errors = time.perf_counter() - started, np.abs(guess["mu"] - values)
    result = {"variance": variance, "range": reach, "nugget": nugget, "predict_seconds": seconds}
    result.update(
        rmse=np.sqrt(np.mean(errors**2)), mae=errors.mean(), coverage=np.mean(errors < 1.96 * guess["var"] ** 0.5)
    )
    print(json.dumps(result))


def gpboost_counts(path, threads):
    from gpboost import GPModel

    table = pd.read_csv(path)
    options = {"gp_approx": "vecchia", "num_neighbors": 20, "num_parallel_threads": int(threads)}
    model = GPModel(gp_coords=table[["x", "y"]].to_numpy(), cov_function="exponential", likelihood="poisson", **options)
    model.fit(y=table.value.to_numpy(), X=np.ones((len(table), 1)))
    variance, reach = np.asarray(model.get_cov_pars()).ravel()[:2]
    print(json.dumps({"variance": variance, "range": reach, "intercept": np.asarray(model.get_coef()).ravel()[0]}))


if __name__ == "__main__":
    jobs = split, split_in_time, predict, gpboost, gpboost_in_time, gpboost_counts
    {one.__name__: one for one in jobs}[sys.argv[1]](*sys.argv[2:])
