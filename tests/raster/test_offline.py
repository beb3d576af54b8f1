"""No file makes the product reach out. Every address here is a listener of the test's own, on loopback."""

import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import rasterio

from specklesim import InputError, Scene, render
from specklesim.raster.reading import containers
from specklesim.raster.reading.reader import Raster
from tests.support import read, run, same, save, zipped
from tests.vector.files import geojson, labels_of

PIXELS = np.arange(16, dtype="uint8").reshape(4, 4)


@pytest.fixture
def server(monkeypatch):
    """Its `url`, and the `calls` that it got. Cloud paths are led to it too."""
    calls = []

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            calls.append(self.request.recv(200))
            self.request.sendall(b"HTTP/1.0 404 Not Found\r\n\r\n")

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as listener:
        address = f"127.0.0.1:{listener.server_address[1]}"
        listener.url, listener.calls = f"http://{address}", calls
        cloud = {"S3_ENDPOINT": address, "HTTPS": "NO", "NO_SIGN_REQUEST": "YES", "VIRTUAL_HOSTING": "FALSE"}
        for key, value in cloud.items():
            monkeypatch.setenv(f"AWS_{key}", value)
        for key in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY", "no_proxy", "NO_PROXY"):
            monkeypatch.delenv(key, raising=False)
        threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
        yield listener
        listener.shutdown()


def vrt(source, name="a.vrt", band="", inside=None):
    inside = (
        inside or f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename></SimpleSource>'
    )
    Path(name).write_text(
        f'<VRTDataset rasterXSize="4" rasterYSize="4"><VRTRasterBand dataType="Byte" band="1" {band}>{inside}'
        "</VRTRasterBand></VRTDataset>"
    )
    return name


def written(name, text):
    Path(name).write_text(text)
    return name


def service(url):
    window = "<DataWindow><SizeX>4</SizeX><SizeY>4</SizeY></DataWindow><BandsCount>1</BandsCount>"
    return written(
        "w.tif",
        f'<GDAL_WMS><Service name="WMS"><ServerUrl>{url}/?</ServerUrl><Layers>a</Layers></Service>{window}</GDAL_WMS>',
    )


def beside(name, text):
    written(name, text)
    return save("a.tif", PIXELS)


def overviews_at(url):
    path = save("a.tif", PIXELS)
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">/vsicurl/{url}/o.tif</MDI></Metadata>'
    written("a.tif.aux.xml", f"<PAMDataset>{item}</PAMDataset>")
    return path


RAW = '<SourceFilename relativeToVRT="1">secret.txt</SourceFilename>'
REMOTE = "URL or a cloud path"
CASES = {
    "curl": (lambda url: vrt(f"/vsicurl/{url}/a.tif"), REMOTE),
    "http": (lambda url: vrt(f"{url}/a.tif"), REMOTE),
    "s3": (lambda url: vrt("/vsis3/bucket/a.tif"), REMOTE),
    "zip over curl": (lambda url: vrt(f"/vsizip//vsicurl/{url}/a.zip/a.tif"), REMOTE),
    "netcdf over curl": (lambda url: vrt(f'NETCDF:"/vsicurl/{url}/a.nc":v'), REMOTE),
    "escaped": (lambda url: vrt(f"&#47;vsi&#99;url/{url}/a.tif".replace("http", "&#104;ttp")), REMOTE),
    "as attribute": (
        lambda url: vrt("", inside=f'<SimpleSource sourcefilename="/vsicurl/{url}/a.tif"/>'),
        REMOTE,
    ),
    "nested": (lambda url: vrt(vrt(f"/vsicurl/{url}/a.tif", "inner.vrt")), REMOTE),
    "nested in disguise": (lambda url: vrt(vrt(f"/vsicurl/{url}/a.tif", "inner.tif")), "is a VRT"),
    "disguised": (lambda url: vrt(f"/vsicurl/{url}/a.tif", "a.tif"), "is a VRT"),
    "disguised and local": (lambda url: vrt(save("b.tif", PIXELS), "a.png"), "is a VRT"),
    "disguised in a zip": (lambda url: zipped(vrt(f"/vsicurl/{url}/a.tif", "a.tif")), "is a VRT"),
    "disguised as ENVI": (lambda url: vrt(f"{url}/a.tif", "a.img") and written("a.hdr", "ENVI"), "is a VRT"),
    "raw": (lambda url: vrt("", band='subClass="VRTRawRasterBand"', inside=RAW), "raw band"),
    "raw in another case": (lambda url: vrt("", band='SUBCLASS="vrtrawrasterband"', inside=RAW), "raw band"),
    "circular": (lambda url: vrt("a.vrt"), "back to itself"),
    "service": (service, "web service"),
    "service as a source": (lambda url: vrt(service(url)), "holds its own pixels"),
    "mask": (lambda url: beside("a.tif.msk", Path(vrt(f"/vsicurl/{url}/a.tif")).read_text()), "no TIFF"),
    "overviews": (overviews_at, "download it first"),
    "named directly": (lambda url: f"{url}/a.tif", REMOTE),
    "cloud path named directly": (lambda url: f"/vsicurl/{url}/a.tif", REMOTE),
}


@pytest.mark.parametrize("case", CASES)
def test_a_file_that_points_elsewhere_is_refused_unread(server, case):
    make, words = CASES[case]
    written("secret.txt", "0123456789abcdef")
    path = make(server.url)
    assert words in run("new", path, status=2).stderr
    assert words in run("despeckle", path, "f.tif", "--filter", "boxcar", status=2).stderr
    with pytest.raises(InputError, match=words):
        render(Scene(regions={"a": {"mean": {"image": str(path)}}}))
    assert server.calls == []


@pytest.mark.parametrize("case", ["curl", "http", "s3"])
def test_gdal_is_shut_off_even_if_a_pointer_were_missed(server, monkeypatch, case):
    monkeypatch.setattr(containers, "check_file", lambda path: [])
    path = CASES[case][0](server.url)
    run("despeckle", path, "f.tif", "--filter", "boxcar", status=2)
    assert server.calls == []
    # The listener does hear GDAL, and the user's own use of it is left as it was.
    with pytest.raises(rasterio.RasterioIOError):
        rasterio.open(f"/vsicurl/{server.url}/mine.tif")
    assert server.calls


def test_an_output_that_points_elsewhere_is_not_followed(server):
    Path("s.toml").write_text("grid = { width = 4, height = 4 }\nregions.a.mean = 1")
    Path("s").mkdir()
    vrt(f"/vsicurl/{server.url}/a.tif", "s/observed.tif")
    assert "not written by specklesim" in run("render", "s.toml", status=2).stderr
    assert server.calls == []


@pytest.mark.parametrize("source", ["b.tif", "inner.vrt", "/vsizip/{here}/a.zip/b.tif"])
def test_a_local_vrt_opens(source):
    zipped(save("b.tif", PIXELS))
    vrt("b.tif", "inner.vrt")
    note = '<Metadata><MDI key="licence">https://example.org/terms</MDI></Metadata></VRTDataset>'
    path = Path(vrt(source.format(here=Path.cwd())))
    path.write_text(path.read_text().replace("</VRTDataset>", note))
    with Raster(path) as raster:
        assert same(raster.read(raster.box)[0][0], PIXELS)
        assert same(read(path), PIXELS)


def test_gdal_stays_shut_off_when_a_read_opens_its_file_again(server, monkeypatch):
    monkeypatch.setattr(containers, "check_file", lambda path: [])
    raster = Raster(Path(CASES["curl"][0](server.url)))
    raster.close()
    with raster, pytest.raises(InputError):
        raster.read(raster.box)
    assert server.calls == []


def test_a_vector_file_is_not_followed_anywhere(server):
    link = {"type": "link", "properties": {"href": f"{server.url}/crs.wkt", "type": "ogcwkt"}}
    triangle = {"type": "Polygon", "coordinates": [[[15, 46], [15.01, 46], [15, 46.01], [15, 46]]]}
    assert labels_of(geojson([triangle], [1], link), side=None).min() == 1
    source = f"<SrcDataSource>{server.url}/a.geojson</SrcDataSource>"
    pointer = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    pipeline = (
        f'{{"type": "gdal_streamed_alg", "command_line": "gdal vector pipeline read {server.url}/a.json"}}'
    )
    for name, text in [
        ("b.gpkg", pointer),
        ("b.shp", pointer),
        ("b.json", server.url),
        ("b.gdalg.json", pipeline),
    ]:
        for path in (written(name, text), zipped(name)):
            with pytest.raises(InputError):
                labels_of(path)
    assert server.calls == []


@pytest.mark.parametrize(("variable", "hosts"), [("no_proxy", "127.0.0.1"), ("NO_PROXY", "*")])
def test_no_proxy_does_not_lead_past_the_guard(server, monkeypatch, variable, hosts):
    monkeypatch.setenv(variable, hosts)
    link = {"type": "link", "properties": {"href": f"{server.url}/crs.wkt", "type": "ogcwkt"}}
    triangle = {"type": "Polygon", "coordinates": [[[15, 46], [15.01, 46], [15, 46.01], [15, 46]]]}
    assert labels_of(geojson([triangle], [1], link), side=None).min() == 1
    monkeypatch.setattr(containers, "check_file", lambda path: [])
    run("despeckle", CASES["http"][0](server.url), "f.tif", "--filter", "boxcar", status=2)
    assert server.calls == []
    inherited = [sys.executable, "-c", f"import os; print(os.environ['{variable}'])"]
    assert subprocess.check_output(inherited, text=True).strip() == hosts
