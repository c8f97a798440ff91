import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from batlight import BatlightError
from batlight.io import PublicDataset


@pytest.fixture
def address(tmp_path, monkeypatch):
    """A loopback server with one zip and one page that only claims to be a zip."""
    served = tmp_path / "served"
    served.mkdir()
    with zipfile.ZipFile(served / "good.zip", "w") as archive:
        archive.writestr("cell.txt", "data")
    (served / "portal.zip").write_text("<html>Please sign in</html>")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setenv("BATLIGHT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("BATLIGHT_OFFLINE")
    yield f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_downloads_once_into_the_cache(address, tmp_path, monkeypatch):
    monkeypatch.setenv("BATLIGHT_DATA", str(tmp_path / "data"))
    dataset = PublicDataset("cells", "the cells", f"{address}/good.zip")
    folder = dataset.locate()
    assert zipfile.ZipFile(folder / "cells.zip").read("cell.txt") == b"data"
    assert not (tmp_path / "data").exists()
    (tmp_path / "served/good.zip").unlink()
    assert dataset.locate() == folder

    (tmp_path / "data/cells").mkdir(parents=True)
    (tmp_path / "data/cells/own.txt").touch()
    assert dataset.locate() == tmp_path / "data/cells"


@pytest.mark.parametrize("name", ["absent.zip", "portal.zip"])
def test_a_failed_download_says_what_to_do_and_leaves_nothing(address, tmp_path, name):
    with pytest.raises(
        BatlightError, match=f"download failed.*the cells from {address}.*put it in"
    ):
        PublicDataset("cells", "the cells", f"{address}/{name}").locate()
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


def test_a_wrong_root_or_offline_mode_starts_no_download(address, monkeypatch):
    dataset = PublicDataset("cells", "the cells", f"{address}/good.zip")
    with pytest.raises(BatlightError, match="typo, is empty or does not exist"):
        dataset.locate("typo")
    monkeypatch.setenv("BATLIGHT_OFFLINE", "1")
    with pytest.raises(BatlightError, match="BATLIGHT_OFFLINE"):
        dataset.locate()
