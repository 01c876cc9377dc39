"""Fit every real set with every family, nested pair and anisotropy that applies. Print whatever is no clean result.

[mpirun -n 2] python scripts/checks/real_sets.py [SET ...] [--data ../shared/data]
"""

import argparse
import itertools
import sys
import time
import traceback
import warnings
from pathlib import Path

import pandas as pd
from mpi4py import MPI

import lifmpi
from lifmpi.model.families import FAMILIES

PAIRS = ["exponential+exponential", "matern+exponential", "spherical+spherical", "gaussian+exponential"]
SPHERE = {"lonlat": True}
# The coordinates, the value, and any further keywords.
SETS = {
    "meuse": ("meuse.csv", "x y", "zinc", {}),
    "jura": ("jura.csv", "Xloc Yloc", "Cd", {}),
    "sic97": ("sic97.csv", "X Y", "rainfall", {}),
    "sic2004": ("sic2004.csv", "x y", "joker", {}),
    "walker": ("walker.csv", "X Y", "V", {}),
    "nile": ("nile.csv", "year", "flow", {}),
    "berne": ("berne.csv.gz", "x y", "ph.0.10", {}),
    "cookfarm": ("cookfarm_profiles.csv", "Easting Northing depth", "PHIHOX", {}),
    "loaloa": ("loaloa.csv", "LONGITUDE LATITUDE", "NO_INF", SPHERE),
    "pcod": ("pcod.csv", "X Y", "density", {}),
    "yelloweye": ("yelloweye.csv", "X Y", "catch_count", {}),
    "qcs": ("qcs_grid.csv", "X Y", "depth", {}),
    "waves": ("st_clair_waves.csv", "lon lat", "wvh", SPHERE),
    "luxembourg": ("rasters/luxembourg_elev.tif", "", None, SPHERE),
    "olinda": ("rasters/olinda_dem_utm25s.tif", "", None, {}),
    "oisst": ("rasters/oisst_packed_nc3.nc", "", "sst", SPHERE),
    "brightness": ("rasters/toa_brightness_nc4.nc", "", None, {}),
    "house": ("house.csv.gz", "x y", "log_price", {"covariates": ["age", "TLA"]}),
    "modis": ("modis_cloud.csv.gz", "x y", "z_unthresholded", {}),
    "jason3": ("jason3.csv.gz", "lon lat", "windspeed", SPHERE | {"time": "time"}),
    "ozone": ("ozone2.csv.gz", "lon lat", "ozone", SPHERE | {"time": "date"}),
    "pm10": ("de_pm10_2005.csv.gz", "x y", "PM10", {"time": "date"}),
    "jacksboro": ("jacksboro.csv.gz", "x y", "elevation", {}),
    "baja": ("baja_bathymetry.csv.gz", "longitude latitude", "bathymetry_m", SPHERE),
    "heaton": ("heaton_satellite.csv.gz", "Lon Lat", "MaskTemp", {}),
    "bcef": ("bcef.csv.gz", "x y", "FCH", {"covariates": "PTC"}),
}


def fits_of(name, folder):
    file, coords, value, options = SETS[name]
    data, coords = folder / file, coords.split()
    if coords:
        data = pd.read_csv(data)
        data = data[data["test"] == 0] if "test" in data else data
    kinds = ["none"] if options.get("lonlat") or len(coords) == 1 else ["none", "axes", "rotated", "layered"]
    for family, kind in itertools.product([*FAMILIES, *PAIRS], kinds):
        yield data, {"coords": coords or None, "value": value, "family": family, "anisotropy": kind, **options}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="*", default=[*SETS])
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[3] / "shared" / "data")
    options, comm, counts = parser.parse_args(), MPI.COMM_WORLD, {"fits": 0, "not converged": 0, "faults": 0}
    warnings.simplefilter("error")
    for name in options.sets:
        started = time.perf_counter()
        for data, keywords in itertools.islice(fits_of(name, options.data), comm.rank, None, comm.size):
            label = f"{name}, {keywords['family']}, {keywords['anisotropy']}"
            try:
                fit = lifmpi.estimate(data, threads=1, **keywords)
                faults = [warning for warning in fit.warnings if "failed and is left out" in warning]
            except lifmpi.InputError as error:
                if not any(word in str(error) for word in ("anisotropy", "no valid covariance")):
                    print(f"{label}: refused: {error}", flush=True)
                continue
            except Exception:
                fit, faults = None, [traceback.format_exc(limit=-4)]
            counts["fits"] += 1
            counts["faults"] += bool(faults)
            counts["not converged"] += bool(fit and not fit.converged)
            for fault in faults or ["not converged"] * (not fit.converged):
                print(f"{label}: {fault}", flush=True)
        if not comm.rank:
            print(f"{name}: {time.perf_counter() - started:.0f} s", file=sys.stderr, flush=True)
    totals = {key: comm.allreduce(count) for key, count in counts.items()}
    if not comm.rank:
        print(totals)
    return bool(totals["faults"])


if __name__ == "__main__":
    sys.exit(main())
