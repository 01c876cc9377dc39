"""The commands and Python keep one kind of checkpoint."""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import json_here

import lifmpi
from lifmpi.io.storage.checkpoint import Checkpoint
from lifmpi.io.writers.outputs import write_table


def test_a_command_resumes_from_the_checkpoint_of_a_python_call(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords = np.random.default_rng(0).random((200, 2))
    write_table("data.csv", {"x": coords[:, 0], "y": coords[:, 1], "z": lifmpi.simulate(coords)})
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "remove", lambda self: None)
        fit = lifmpi.estimate("data.csv", family="exponential", method=lifmpi.LIF(neighbours=8), checkpoint="fit.h5")
    entries = json.loads(Path("fit.h5.checkpoint").read_text())["entries"]
    with pytest.raises(lifmpi.InputError, match=r"other options \(--neighbours\)"):
        lifmpi.estimate("data.csv", family="exponential", neighbours=9, checkpoint="fit.h5")
    flags = "--family exponential --neighbours 8 --finish auto --out fit.h5 --resume"
    record = json_here("fit", "data.csv", *flags.split())
    assert record["estimates"] == fit.estimates
    assert (record["usage"]["resumed"], record["usage"]["computed"]) == (len(entries), 0)
