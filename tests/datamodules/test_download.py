import io
import re
import socket
import subprocess
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote
from urllib.request import install_opener

import pytest
from PIL import Image

from dmpjnet import Dataset, DmpjnetError, register_dataset
from dmpjnet.datamodules import catalogue, download
from dmpjnet.datamodules.catalogue import DATASETS, Download
from dmpjnet.restoring.simulators import photos, sites
from tests.samples import drifting_video, free_port, sensor_series, write_csv, write_frames

FILES = ("PeMSD7_V_228.csv", "PeMSD7_W_228.csv")
COMMAND = "download pemsd7m --data-dir data"


@pytest.fixture
def source(tmp_path, monkeypatch):
    """Serves a zip on loopback; call it to point pemsd7m at that, or at another port or hash."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        for name in (*FILES, "PeMSD7_V_1026.csv"):
            file.writestr(f"PeMSD7_Full/{name}", name)
    (tmp_path / "all.zip").write_bytes(archive.getvalue())
    blob_id = subprocess.check_output(["git", "hash-object", "all.zip"], text=True).strip()
    server = HTTPServer(("127.0.0.1", 0), partial(_Quiet, directory=tmp_path))
    server.mishaps, server.asked = [], []
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def point(port=server.server_port, blob_id=blob_id):
        pinned = Download(f"http://127.0.0.1:{port}/all.zip", blob_id, FILES)
        monkeypatch.setitem(DATASETS, "pemsd7m", replace(DATASETS["pemsd7m"], downloads=(pinned,)))

    point.server = server
    point.address = f"http://127.0.0.1:{server.server_port}"
    yield point
    server.shutdown()
    server.server_close()


@pytest.fixture
def waits(monkeypatch):
    """The seconds of each wait before a retry, none of which is slept."""
    clock = SimpleNamespace(sleep=(seconds := []).append)
    monkeypatch.setattr("urllib3.util.retry.time", clock)
    return seconds


class _Quiet(SimpleHTTPRequestHandler):
    """Serves files, once it has given each of its server's `mishaps` as an answer."""

    def do_GET(self):
        self.server.asked.append(self.path)
        if self.server.mishaps:
            self.wfile.write(self.server.mishaps.pop(0))
        else:
            super().do_GET()

    def log_message(self, *_):
        pass


def test_a_download_keeps_the_wanted_files_and_is_not_repeated(source, run):
    source()
    assert "Caltrans" in run(COMMAND)
    assert {path.name: path.read_text() for path in Path("data/pemsd7m").iterdir()} == {
        n: n for n in FILES
    }
    Path("all.zip").unlink()
    run(COMMAND)


def test_the_corpus_gets_the_columns_and_rows_that_its_table_names(source, run, monkeypatch):
    served = Path("owner/name/main/gauge.csv")
    served.parent.mkdir(parents=True)
    served.write_text("time,level,flag\n" + "".join(f"t{k},{k}.5,ok\n" for k in range(6)))
    blob_id = subprocess.check_output(["git", "hash-object", served], text=True).strip()
    row = {"repository": "owner/name", "commit": "main", "path": "gauge.csv", "blob_id": blob_id}
    row |= {"header_lines": "1", "columns": "1", "rows": "::2"}
    monkeypatch.setattr(sites, "_FILES", [row])
    monkeypatch.setattr(catalogue, "GITHUB", source.address)
    monkeypatch.setattr(sites, "CORPUS", replace(sites.CORPUS, downloads=[Download.of(row)]))
    assert sites.records("data") == {} and "Numenta" in run("download corpus --data-dir data")
    assert sites.records("data")["gauge"].tolist() == [[0.5], [2.5], [4.5]]
    Path("data/sites").rename("data/trades")  # where earlier releases put them
    served.unlink()
    assert "trades" in run("download corpus --data-dir data") and "gauge" in sites.records("data")


def test_photos_are_fetched_with_their_credit_and_found_by_name(source, run, monkeypatch):
    served = Path("owner/name/main/a leaf (1).png")
    served.parent.mkdir(parents=True)
    Image.new("RGB", (80, 80), "green").save(served)
    blob_id = subprocess.check_output(["git", "hash-object", served], text=True).strip()
    row = {"repository": "owner/name", "commit": "main", "path": served.name, "blob_id": blob_id}
    monkeypatch.setattr(catalogue, "GITHUB", source.address)
    monkeypatch.setattr(photos, "PHOTOS", replace(photos.PHOTOS, downloads=[Download.of(row)]))
    with pytest.raises(DmpjnetError, match="dmpjnet download photos"):
        catalogue.locate_data("photos", "data")
    assert "Cloudinary" in run("download photos --data-dir data")
    assert (
        catalogue.locate_data("photos", "data") / served.name
    ).read_bytes() == served.read_bytes()
    Path("photos").mkdir()
    assert catalogue.locate_data("photos", "data") == Path("photos")


def test_a_registered_dataset_is_downloaded_read_and_listed(
    source, run, refused, monkeypatch, capsys, no_plots
):
    catalogue.list_datasets()
    monkeypatch.setattr(catalogue, "DATASETS", dict(DATASETS))
    write_csv("levels.csv", sensor_series(), "abcdefgh")
    blob_id = subprocess.check_output(["git", "hash-object", "levels.csv"], text=True).strip()
    files, reading = [Download(f"{source.address}/levels.csv", blob_id)], {"columns": "a,b,c"}
    register_dataset("rivers", Dataset("levels.csv", None, 3.0, "Us", files, reading))
    assert "dmpjnet download rivers" in refused("train --data rivers --data-dir data")
    assert "Credit: Us" in run("download rivers --data-dir data")
    printed = run("train --data rivers --data-dir data --model mean --out run")
    assert "3 nodes" in printed and "σ = 3" in printed
    assert "data: rivers" in Path("run/config.yaml").read_text()
    with pytest.raises(SystemExit):
        run("train --help")
    assert "rivers" in capsys.readouterr().out
    with pytest.raises(DmpjnetError, match="exists already"):
        register_dataset("corpus", Dataset())

    register_dataset("clips", Dataset(page="the club"))
    assert "Get it from the club" in refused("download clips --data-dir data")
    write_frames("data/clips", drifting_video(20))
    assert "PSNR" in run("train --data clips --data-dir data --model mean --out video")


def test_no_two_pinned_photos_would_take_the_same_place():
    names = [Path(unquote(file.url)).name for file in photos.PHOTOS.downloads]
    assert len(set(names)) == len(names) > 400 and "LICENSE.txt" in names


def test_every_pinned_address_is_a_valid_url():
    for file in (*photos.PHOTOS.downloads, *sites.CORPUS.downloads):
        assert re.fullmatch(r"https://[\w./~%-]+", file.url, re.ASCII)


BUSY = b"HTTP/1.1 429 Busy\r\nRetry-After: %s\r\n\r\n"


@pytest.mark.parametrize(
    ("mishap", "waited"),
    [
        (BUSY % b"7", [7]),
        (BUSY % b"86400", [60]),
        (BUSY % b"soon", []),
        (b"HTTP/1.1 502 Bad Gateway\r\n\r\n", []),
        (b"", []),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9000\r\n\r\n" + bytes(5000), []),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nff\r\nPK", []),
    ],
    ids=["busy", "for a day", "vague", "502", "hung up", "cut short", "cut in a chunk"],
)
def test_what_may_pass_is_tried_again(source, run, waits, mishap, waited):
    source()
    source.server.mishaps.append(mishap)
    run(COMMAND)
    assert Path("data/pemsd7m", FILES[0]).read_text() == FILES[0] and waits == waited


@pytest.mark.parametrize(("status", "tries"), [(404, 1), (503, 5)])
def test_it_gives_up_in_time(source, refused, waits, status, tries):
    source()
    source.server.mishaps += [b"HTTP/1.1 %d No\r\n\r\n" % status] * 9
    assert str(status) in refused(COMMAND) and len(source.server.asked) == tries


def test_a_proxy_from_the_environment_is_used(source, refused, monkeypatch):
    port = free_port()
    source(port=port)
    monkeypatch.setenv("no_proxy", "")
    monkeypatch.setenv("http_proxy", source.address)
    install_opener(None)  # urllib reads the environment once
    refused(COMMAND)
    install_opener(None)
    assert source.server.asked == [f"http://127.0.0.1:{port}/all.zip"]


def test_a_wrong_hash_leaves_nothing(source, refused):
    source(blob_id="0" * 40)
    assert "hash is wrong" in refused(COMMAND)
    assert not Path("data").exists()


@pytest.mark.parametrize("listening", [False, True], ids=["offline", "stalled"])
def test_without_an_answer_it_says_which_file_to_put_where(
    source, refused, monkeypatch, waits, listening
):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listening:
            silent.listen()
        source(port=silent.getsockname()[1])
        assert f"put {FILES[0]} and {FILES[1]} from it in data/pemsd7m" in refused(COMMAND)
