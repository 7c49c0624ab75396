import matplotlib
import pytest
from matplotlib import pyplot


@pytest.fixture
def scratch_folder(tmp_path, monkeypatch):
    """Examples write files and open figures."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    yield tmp_path
    pyplot.close("all")
