import shutil

import pytest
from correlated import run_in
from running import ROOT


@pytest.fixture(scope="package")
def chain_run(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("h2"), ROOT / "examples" / "h2-chain.toml", accuracy=3e-7)


@pytest.fixture
def chain(chain_run, tmp_path):
    """A finished run of h2-chain to work in."""
    return shutil.copytree(chain_run, tmp_path / "out")
