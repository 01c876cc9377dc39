import shutil
from pathlib import Path

import lifmpi
from lifmpi.io.storage.checkpoint import code_digest


def test_a_checkpoint_notices_a_change_anywhere_in_the_package(tmp_path, monkeypatch):
    copy = shutil.copytree(Path(lifmpi.__file__).parent, tmp_path / "lifmpi", ignore=shutil.ignore_patterns("*.pyc"))
    ours = code_digest()
    monkeypatch.setattr(lifmpi, "__file__", str(copy / "__init__.py"))
    assert code_digest.__wrapped__() == ours
    with (copy / "model" / "families.py").open("a") as source:
        source.write("# changed\n")
    assert code_digest.__wrapped__() != ours
