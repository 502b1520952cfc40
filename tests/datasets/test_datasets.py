import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from esmopt import datasets
from esmopt.datasets.sources import DIGESTS, SOURCES, digest
from esmopt.errors import InputError


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A folder served on loopback, and a function that makes it a data set's source."""
    (tmp_path / "site").mkdir()
    monkeypatch.setenv("ESMOPT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets.paper, "_find", lambda *_: None)
    server = HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    )
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()

    def publish(name, content, **changes):
        if content is not None:
            (tmp_path / "site" / name).write_bytes(content)
        url = f"http://127.0.0.1:{server.server_port}/{name}"
        monkeypatch.setitem(SOURCES, name, SOURCES[name]._replace(urls=(url,), **changes))

    yield publish
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("name", datasets.NAMES)
def test_sets_have_the_papers_size(paper_data, name):
    X, y = datasets.load(name, paper_data, download=False)
    assert (X.shape, y.sum()) == (SOURCES[name].shape, SOURCES[name].n_positive)
    assert digest(X, y) == DIGESTS[name]


def test_traps_and_published_figures(paper_data):
    for name, trap in (("mesothelioma", "diagnosis_method"), ("breast", "id")):
        whole, safe = (
            datasets.load(name, paper_data, drop_traps=drop)[0] for drop in (False, True)
        )
        assert set(whole) - set(safe) == {trap}
    assert len(datasets.load_published(paper_data / "paper")) == 16 * 3 * 4


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("a1a", "a1a.txt"),
        ("breast", "breast-cancer.txt"),
        ("divorce", "divorce.csv"),
        ("fertility", "fertility_Diagnosis.txt"),
        ("flowmeters", "Meter_A.txt"),
        ("gallstone", "gallstone_dataset-uci.csv"),
        ("mesothelioma", "Mesothelioma_data_set.xlsx"),
        ("sonar", "sonar.csv"),
    ],
)
def test_publishers_formats_give_the_clean_copies(paper_data, publisher, name, file):
    publisher(name, (paper_data / "raw" / file).read_bytes())
    X, y = datasets.load(name)
    clean = np.loadtxt(paper_data / "paper" / f"{name}.csv", delimiter=",", skiprows=1)
    assert_allclose(np.column_stack([X, y]), clean)


def test_download_is_cached_and_checked(publisher, tmp_path, monkeypatch):
    monkeypatch.setitem(DIGESTS, "sonar", digest([[3, 4], [1, 2]], [0, 1]))
    publisher("sonar", b"1,2,M\n3,4,R\n", shape=(2, 2), n_positive=1)
    assert_array_equal(datasets.load("sonar")[1], [1, 0])
    (tmp_path / "site" / "sonar").unlink()
    assert datasets.load("sonar", download=False)[0].shape == (2, 2)
    publisher("heart", b"1 2\n")
    with pytest.raises(InputError, match="not the paper's heart"):
        datasets.load("heart")
    publisher("divorce", b"1,2,1\n3,4,0\n", shape=(2, 2), n_positive=1)
    with pytest.raises(InputError, match="its values differ"):
        datasets.load("divorce")
    publisher("mesothelioma", b"\n<!DOCTYPE html><title>Sign in</title>")
    with pytest.raises(InputError, match="a web page"):
        datasets.load("mesothelioma")


def test_a_failed_download_says_which_file_to_put_where(publisher):
    publisher("heart", None)
    with pytest.raises(InputError, match=r"Save http.* as .*cache.heart, or put heart\.csv"):
        datasets.load("heart")
    assert datasets.load("breast_wisconsin")[1].sum() == 212


@pytest.mark.parametrize("name", datasets.TOYS)
def test_toys(name):
    X, y = datasets.make_toy(name, 40)
    assert (X.shape, y.sum()) == ((40, 2), 20)
