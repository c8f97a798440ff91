"""Downloads, from a server on the loopback address."""

import hashlib
import sys
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote, unquote

import pytest

from batlight import BatlightError
from batlight.io import DatasetSource, PublicDataset, RemoteFile
from tests.helpers import code_blocks

CONTENTS = {"a.txt": b"first " * 10, "more cells/b-#1.txt": b"second " * 10}
FIRST, SECOND = CONTENTS
JOINED = b"".join(CONTENTS.values())
FOLDER = Path("data/cells")


class Handler(SimpleHTTPRequestHandler):
    def copyfile(self, source, destination):
        """A transfer breaks off as long as its file is in `cuts`."""
        self.server.sent.append(name := unquote(self.path[1:]))
        if cut := name in self.server.cuts:
            self.server.cuts.remove(name)
        destination.write(source.read(20 if cut else -1))

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """It has two text files, a zip, a damaged one, and a page that only claims to be a zip."""
    (served := tmp_path / "served").mkdir()
    for name, content in CONTENTS.items():
        (served / name).parent.mkdir(exist_ok=True)
        (served / name).write_bytes(content)
    with zipfile.ZipFile(served / "good.zip", "w") as archive:
        archive.writestr("cell.txt", "data")
    (served / "portal.zip").write_text("<html>Please sign in</html>")
    (served / "damaged.zip").write_bytes(
        (served / "good.zip").read_bytes().replace(b"data", b"dada")
    )
    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=served))
    server.cuts, server.sent, server.address = [], [], f"http://127.0.0.1:{server.server_port}"
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda _: None))
    monkeypatch.setenv("BATLIGHT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("BATLIGHT_DATA", "data")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("BATLIGHT_OFFLINE")
    yield server
    server.shutdown()
    server.server_close()


def join(downloads, folder):
    (folder / "all.txt").write_bytes(b"".join((downloads / n).read_bytes() for n in CONTENTS))


@pytest.fixture
def plugin(server, install, monkeypatch):
    """The module of a third party's data set `cells`."""
    files = [
        RemoteFile(name, f"{server.address}/{quote(name)}", hashlib.sha256(content).hexdigest())
        for name, content in CONTENTS.items()
    ]
    facts = {"description": "Two cells", "citation": "Doe 2020", "terms": "CC0", "size_mb": 0.5}
    module = SimpleNamespace(SOURCE=DatasetSource(**facts, files=files, convert=join))
    install("acme_data", "[batlight.datasets]\ncells = acme_data:SOURCE")
    monkeypatch.setitem(sys.modules, "acme_data", module)
    return module


def assert_refused(result, *words):
    assert (result.status, len(result.err.splitlines())) == (2, 1)
    assert all(word in result.err for word in words), result.err
    with pytest.raises(BatlightError, match="is missing"):
        PublicDataset("cells").locate()


def test_get_downloads_converts_and_cleans_up(cli, plugin, server):
    entry = "cells: Two cells, 0.5 MB\n  Cite:  Doe 2020\n  Terms: CC0\n  "
    assert entry + "Missing. Get it with: batlight data get cells" in cli("data").out
    result = cli("data", "get", "cells")
    assert (result.status, result.err) == (0, "")
    assert "Fetching: 100%" in result.out
    assert "Doe 2020" in result.out
    assert [path for path in Path("data").rglob("*") if path.suffix != ".lock"] == [
        FOLDER,
        FOLDER / "all.txt",
    ]
    assert (PublicDataset("cells").locate() / "all.txt").read_bytes() == JOINED
    assert f"{entry}Present in {FOLDER}" in cli("data").out


def test_a_missing_data_set_names_the_command_and_starts_no_download(plugin, server):
    with pytest.raises(BatlightError, match=r"Get it with: batlight data get cells$"):
        PublicDataset("cells").locate()
    assert not server.sent


def test_without_a_data_folder_it_goes_to_the_cache(cli, plugin, monkeypatch):
    monkeypatch.delenv("BATLIGHT_DATA")
    plugin.SOURCE = replace(plugin.SOURCE, convert=None)
    assert cli("data", "get", "cells").status == 0
    monkeypatch.setenv("BATLIGHT_DATA", "data")
    folder = PublicDataset("cells").locate()
    assert folder == Path("cache/datasets/cells").absolute()
    assert (folder / SECOND).read_bytes() == CONTENTS[SECOND]
    assert (folder / SECOND).stat().st_mode == Path("served", SECOND).stat().st_mode


def test_a_cut_connection_is_tried_again(cli, plugin, server):
    server.cuts = [SECOND] * 2
    assert cli("data", "get", "cells").status == 0
    assert server.sent == [FIRST, SECOND, SECOND, SECOND]
    assert (FOLDER / "all.txt").read_bytes() == JOINED


def test_after_a_failure_it_goes_on_with_the_good_files(cli, plugin, server):
    server.cuts = [SECOND] * 3
    assert_refused(cli("data", "get", "cells"), quote(SECOND), "could not be read", "again")
    server.sent.clear()
    assert cli("data", "get", "cells").status == 0
    assert server.sent == [SECOND]


def test_a_wrong_checksum_or_an_absent_file_is_named(cli, plugin):
    Path("served", SECOND).write_bytes(CONTENTS[SECOND].upper())
    assert_refused(cli("data", "get", "cells"), quote(SECOND), "wrong checksum")
    assert [path.name for path in Path("data").rglob("*.txt")] == [FIRST]
    Path("served", SECOND).unlink()
    assert_refused(cli("data", "get", "cells"), quote(SECOND), "status 404")


def test_an_interrupted_conversion_is_no_data_and_is_done_again(cli, plugin, server):
    def interrupted(downloads, folder):
        (folder / "half.txt").write_text("half")
        raise KeyboardInterrupt

    plugin.SOURCE = replace(plugin.SOURCE, convert=interrupted)
    assert cli("data", "get", "cells").status == 130
    assert not FOLDER.exists()
    next(Path("data").rglob(FIRST)).write_text("damaged since")
    plugin.SOURCE = replace(plugin.SOURCE, convert=join)
    assert cli("data", "get", "cells").status == 0
    assert server.sent == [FIRST, SECOND, FIRST]
    assert {path.name: path.read_bytes() for path in FOLDER.iterdir()} == {"all.txt": JOINED}


def test_existing_data_is_never_overwritten(cli, plugin, server):
    def slower_than_the_user(downloads, folder):
        join(downloads, folder)
        (FOLDER / "all.txt").write_text("mine")

    FOLDER.mkdir(parents=True)
    plugin.SOURCE = replace(plugin.SOURCE, convert=slower_than_the_user)
    assert cli("data", "get", "cells").status == 2
    server.sent.clear()
    assert "already in" in cli("data", "get", "cells").out
    assert ((FOLDER / "all.txt").read_text(), server.sent) == ("mine", [])


def test_an_empty_folder_is_filled_also_through_a_link(cli, plugin):
    Path("disk").mkdir()
    Path("data").mkdir()
    FOLDER.symlink_to(Path("disk").absolute())
    assert cli("data", "get", "cells").status == 0
    assert Path("disk/all.txt").read_bytes() == JOINED


def test_hidden_files_are_no_data_and_are_kept(cli, plugin):
    FOLDER.mkdir(parents=True)
    (FOLDER / ".DS_Store").touch()
    assert "Present" not in cli("data").out
    assert cli("data", "get", "cells").status == 0
    assert {path.name for path in FOLDER.iterdir()} == {".DS_Store", "all.txt"}


def test_a_conversion_that_writes_nothing_fails(cli, plugin):
    plugin.SOURCE = replace(plugin.SOURCE, convert=lambda downloads, folder: None)
    assert_refused(cli("data", "get", "cells"), "wrote no file")


@pytest.mark.parametrize(
    ("target", "cause"), [("nowhere:SOURCE", "does not load"), ("os:sep", "not an instance")]
)
def test_a_broken_plugin_does_not_hide_the_others(cli, plugin, install, target, cause):
    install("broken", f"[batlight.datasets]\nbad = {target}")
    listed = cli("data")
    assert listed.status == 0
    assert all(words in listed.out for words in (cause, "cells: Two cells"))
    assert_refused(cli("data", "get", "bad"), cause, "reinstall broken")


def test_the_plugin_of_the_manual_works(cli, plugin):
    exec(code_blocks("plugins.md", "python")[-1], names := {})
    plugin.SOURCE = names["SOURCE"]
    Path("served/cell1.csv").write_text("volt\n3.7\n")
    assert cli("data", "get", "cells", "--from", "served").status == 0
    assert (FOLDER / "cell1.parquet").is_file()


def test_a_recipe_with_a_listed_address_gets_the_data_as_the_command_does(plugin):
    folder = PublicDataset("cells", url=plugin.SOURCE.files[0].url).locate()
    assert folder == Path("cache/datasets/cells").absolute()
    assert (folder / "all.txt").read_bytes() == JOINED


def test_an_unwritable_data_folder_is_reported_before_any_download(cli, plugin, server):
    Path("data").write_text("a file, which stops an administrator too")
    assert_refused(cli("data", "get", "cells"), "Cannot write", "Set BATLIGHT_DATA")
    assert not server.sent


def test_a_mirror_replaces_every_address(cli, plugin, server):
    Path("served").rename("mirror")
    Path("served").mkdir()
    Path("mirror").rename("served/mirror")
    assert cli("data", "get", "cells", "--from", f"{server.address}/mirror/").status == 0
    assert server.sent == [f"mirror/{name}" for name in CONTENTS]


def test_downloaded_files_are_verified_and_used_offline(cli, plugin, server, monkeypatch):
    listed = [line.split("\t") for line in cli("data", "files", "cells").out.splitlines()]
    assert listed == [[name, f"{server.address}/{quote(name)}"] for name in CONTENTS]
    monkeypatch.setenv("BATLIGHT_OFFLINE", "1")
    assert_refused(result := cli("data", "get", "cells"), "BATLIGHT_OFFLINE", "--from FOLDER")
    assert "Fetching" not in result.out
    get_from = partial(cli, "data", "get", "cells", "--from")
    assert_refused(get_from("typo"), "typo, is empty or does not exist")
    Path("served", SECOND).unlink()
    result = get_from("served")
    assert_refused(result, f"lacks 1 file of 2 ({SECOND})", "data files cells", "--data.root")
    assert "again" not in result.err
    Path("served", SECOND).write_text("another version")
    assert_refused(get_from("served"), "b-#1.txt has a wrong checksum")
    Path("served", SECOND).write_bytes(CONTENTS[SECOND])
    assert get_from("served").status == 0
    assert ((FOLDER / "all.txt").read_bytes(), server.sent) == (JOINED, [])
    assert Path("served", FIRST).read_bytes() == CONTENTS[FIRST]


def test_a_wrong_name_is_reported_before_any_download(cli, plugin, server):
    assert_refused(cli("data", "get", "cells", "cell"), "Did you mean 'cells'")
    assert not server.sent


@pytest.mark.parametrize("ways", [{}, {"built_from": "cells"}, {"by_hand": "Ask.", "files": [0]}])
def test_a_source_needs_one_way_to_its_data(ways):
    with pytest.raises(BatlightError, match="needs"):
        DatasetSource(description="", citation="", terms="", **ways)


def test_a_zip_that_a_recipe_names_is_downloaded_once_into_the_cache(server):
    content, server.cuts = Path("served/good.zip").read_bytes(), ["good.zip"]
    checks = {"sha256": hashlib.sha256(content).hexdigest(), "holds": ("cell.txt",)}
    dataset = PublicDataset("cells", "the cells", f"{server.address}/good.zip", **checks)
    folder = dataset.locate()
    assert (folder / "cells.zip").read_bytes() == content
    assert not Path("data").exists()
    assert (dataset.locate(), len(server.sent)) == (folder, 2)

    FOLDER.mkdir(parents=True)
    (FOLDER / "own.txt").touch()
    assert dataset.locate() == FOLDER


@pytest.mark.parametrize(
    ("name", "checks", "cause"),
    [
        ("absent.zip", {}, "status 404"),
        ("portal.zip", {}, "no zip file"),
        ("damaged.zip", {}, "is damaged"),
        ("good.zip", {"sha256": "0" * 64}, "wrong checksum"),
        ("good.zip", {"holds": ("cell.txt", "other.txt")}, "lacks other.txt"),
    ],
)
def test_a_wrong_zip_says_what_to_do_and_is_not_kept(server, name, checks, cause):
    with pytest.raises(BatlightError, match=f"download failed.*{cause}.*Get the cells.*put it in"):
        PublicDataset("cells", "the cells", f"{server.address}/{name}", **checks).locate()
    assert not [path for path in Path("cache").rglob("*") if path.is_file() and path.stat().st_size]


def test_a_wrong_root_or_offline_mode_starts_no_download(server, monkeypatch):
    dataset = PublicDataset("cells", "the cells", f"{server.address}/good.zip")
    with pytest.raises(BatlightError, match="typo, is empty or does not exist"):
        dataset.locate("typo")
    monkeypatch.setenv("BATLIGHT_OFFLINE", "1")
    with pytest.raises(BatlightError, match="BATLIGHT_OFFLINE"):
        dataset.locate()
    assert not server.sent
