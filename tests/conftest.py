import logging
import os

import pytest
import torch
from matplotlib.figure import Figure

from ddiff.cli.main import main
from ddiff.evaluation import routes

os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", HF_HUB_OFFLINE="1", HF_DATASETS_OFFLINE="1")
os.environ.update(WANDB_ERROR_REPORTING="false", GLOO_SOCKET_IFNAME="lo" if os.uname().sysname == "Linux" else "lo0")
torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own working folder, cache and seed, and leaves ddiff's logger as it was."""
    monkeypatch.chdir(tmp_path)
    for name in ("XDG_CACHE_HOME", "HF_HOME", "WANDB_CACHE_DIR", "WANDB_DATA_DIR", "WANDB_CONFIG_DIR"):
        monkeypatch.setenv(name, str(tmp_path / ".cache"))
    monkeypatch.setenv("MPLCONFIGDIR", os.environ.get("MPLCONFIGDIR", str(tmp_path.parent / "matplotlib")))
    torch.manual_seed(0)
    yield
    log = logging.getLogger("ddiff")
    log.handlers, log.propagate = [], True
    log.setLevel(logging.NOTSET)


@pytest.fixture(autouse=True)
def unrendered(request, monkeypatch):
    """Rendering is slow, so a figure is an empty file unless the test is marked `figures`."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr(Figure, "savefig", lambda figure, path, **options: path.touch())


@pytest.fixture
def few_candidates(monkeypatch):
    """Plans choose among fewer times, which is quicker."""
    monkeypatch.setattr(routes, "CANDIDATES", 50)


@pytest.fixture
def ddiff_command(capsys):
    """Run the command in this process, check its exit code, and return what it printed."""

    def run(words, *more, code=0):
        capsys.readouterr()
        result = main([*words.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert result == code, printed.err
        return printed

    return run
