import shutil

import numpy as np
import pytest

from tests import toy_solvers
from tests.helpers import random_arrays


@pytest.fixture(scope="session")
def channel_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "downlink.npz"
    np.savez(path, **random_arrays(drops=1, ul_user=0))
    return path


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The current folder, in which a command finds the toy solvers as it would a user's."""
    shutil.copy(toy_solvers.__file__, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path
