"""The files beside this test were written by released versions. They are never regenerated."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import lifmpi
from lifmpi.io.reading import read_observations

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("number", [1, 2, 3, 4, "4-regions", 5, 6, "6-counts"])
def test_a_fit_of_each_format_opens_whole(number):
    fit, printed = lifmpi.load(FOLDER / f"fit-{number}.h5"), json.loads((FOLDER / f"fit-{number}.json").read_text())
    assert {key: fit.to_dict()[key] for key in printed["fit"]} == printed["fit"]
    guess = fit.predict(printed["targets"], printed["covariates"], neighbours=2 * fit.n)
    assert guess.mean == pytest.approx(np.array(printed["mean"])) and guess.sd == pytest.approx(np.array(printed["sd"]))


def test_a_fit_with_a_time_opens_whole():
    fit, printed = lifmpi.load(FOLDER / "fit-4-time.h5"), json.loads((FOLDER / "fit-4-time.json").read_text())
    assert {key: fit.to_dict()[key] for key in printed["fit"]} == printed["fit"]
    guess = fit.predict(printed["targets"], times=printed["times"], neighbours=fit.n)
    assert guess.mean == pytest.approx(np.array(printed["mean"])) and guess.sd == pytest.approx(np.array(printed["sd"]))


def test_warnings_keep_their_codes_and_those_of_format_1_get_them():
    assert len(lifmpi.load(FOLDER / "fit-2.h5")._fitted.warnings_of("unsupported-structure")) == 1
    flat = lifmpi.load(FOLDER / "fit-1-flat.h5")
    assert flat._fitted.warnings_of("no-correlation") == flat.warnings != []


def test_a_simulated_field_of_format_1_opens_whole():
    observations = read_observations(FOLDER / "field-1.h5")
    table = np.loadtxt(FOLDER / "field-1.csv", delimiter=",", skiprows=1)
    assert (np.hstack([observations.coords, observations.values]) == table).all()


def test_saving_again_changes_nothing(tmp_path):
    fit = lifmpi.load(FOLDER / "fit-1.h5")
    fit.save(tmp_path / "again.h5")
    again = lifmpi.load(tmp_path / "again.h5")
    assert again.to_dict() == fit.to_dict() and again._fitted.trace == fit._fitted.trace
    assert (again._fitted.observations.noise_sd == fit._fitted.observations.noise_sd).all()


def test_a_newer_format_is_refused(tmp_path):
    with h5py.File(shutil.copy(FOLDER / "fit-1.h5", tmp_path), "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(lifmpi.InputError, match="format 99.*upgrade"):
        lifmpi.load(tmp_path / "fit-1.h5")


def test_a_table_is_not_a_fit():
    with pytest.raises(lifmpi.InputError, match="not a saved fit"):
        lifmpi.load(FOLDER / "field-1.h5")


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    content, sound, refused = (FOLDER / "fit-1.h5").read_bytes(), lifmpi.load(FOLDER / "fit-1.h5"), 0
    for at in range(0, len(content), 97):
        (tmp_path / "cut.h5").write_bytes(content[:at])
        with pytest.raises(lifmpi.InputError):
            lifmpi.load(tmp_path / "cut.h5")
        (tmp_path / "bad.h5").write_bytes(content[:at] + bytes([content[at] ^ 0x55]) + content[at + 1 :])
        try:
            fit = lifmpi.load(tmp_path / "bad.h5")
        except lifmpi.InputError:
            refused += 1
            continue
        assert fit.to_dict() == sound.to_dict()
        for name in ("coords", "values", "covariates", "noise_sd"):
            assert np.array_equal(getattr(fit._fitted.observations, name), getattr(sound._fitted.observations, name))
    assert refused > len(content) / 97 / 2
