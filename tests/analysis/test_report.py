import base64
import html
import io
import re
import shlex
import shutil
import subprocess

import numpy as np
import PIL.Image
import pytest
import xarray as xr

import tilespeckle as ts
from tilespeckle.analysis.comparison import compare_filters
from tilespeckle.analysis.figures import NODATA_COLOUR
from tilespeckle.analysis.report import render_report
from tilespeckle.cli import run
from tilespeckle.errors import TooLittleDataError
from tilespeckle.simulation.scene import Flat

FILE_NAME = "it's <b>a & $HOME scene.nc"
BAND_NAME = "one<i>{{7}}"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    directory = tmp_path_factory.mktemp("report")
    ts.simulate((128, 160), dates=3).rename(VV=BAND_NAME).to_netcdf(directory / FILE_NAME)
    options = ["--filter", "lee,boxcar", "--looks", "4", "--nodata", "-1", "--nodata", "-2", "--no-denoise"]
    assert run(["compare", str(directory / FILE_NAME), "-o", str(directory / "report.html"), *options]) == 0
    return directory / "report.html"


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-background-networking"])


@pytest.fixture
def page(browser, report):
    page = browser.new_page(offline=True)
    errors = []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: errors.append(message.text))
    page.on("request", lambda request: request.url == report.as_uri() or errors.append(request.url[:80]))
    page.goto(report.as_uri())
    yield page
    page.close()
    assert not errors


def measure_roughness(locator):
    """Return the mean absolute difference of neighbouring pixels in a screenshot of ``locator``."""
    return np.abs(np.diff(np.array(PIL.Image.open(io.BytesIO(locator.screenshot())).convert("F")))).mean()


def extract_commands(text):
    return [html.unescape(command) for command in re.findall("<pre>(.*?)</pre>", text, re.DOTALL)]


def test_slider_reveals_the_filtered_image(page):
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    roughness = []
    for x in (1, page.locator("#slider").bounding_box()["width"] - 1):
        page.locator("#slider").click(position={"x": x, "y": 50})
        roughness.append(measure_roughness(page.locator("#wipe")))
    assert roughness[1] > 1.5 * roughness[0]


def test_selecting_a_filter_updates_the_images_and_the_command(page):
    assert page.locator("tbody th").all_inner_texts() == ["lee + geometric", "lee + quegan", "lee", "boxcar"]
    assert "--filter lee --temporal geometric" in page.locator("pre:visible").inner_text()
    page.get_by_label("boxcar").check()
    assert "--filter boxcar --temporal none" in page.locator("pre:visible").inner_text()
    assert page.locator("#ratio img:visible").get_attribute("alt") == "Ratio image of boxcar"
    page.locator("tbody tr").nth(1).click()
    assert page.get_by_label("lee + quegan").is_checked()
    assert page.locator("#wipe img:visible").first.get_attribute("alt") == "Filtered by lee + quegan"


def test_names_are_html_escaped(page):
    assert f"{FILE_NAME}: {BAND_NAME}, 2024-01-13" in page.locator("#source").inner_text()
    assert page.locator("b, i").count() == 0


def test_command_is_shell_quoted_and_runs(report, monkeypatch):
    command = extract_commands(report.read_text())[-1]
    echoed = subprocess.run(["sh", "-c", f"printf '%s\\n' {command}"], capture_output=True, text=True, check=True)
    arguments = echoed.stdout.splitlines()
    assert arguments[2] == str(report.parent / FILE_NAME)
    assert arguments[-4:] == ["--looks=4.0", "--nodata=-1.0", "--nodata=-2.0", "--no-denoise"]
    monkeypatch.chdir(report.parent)
    assert run(arguments[1:]) == 0
    assert '"filter": "boxcar"' in xr.open_zarr("despeckled.zarr")[BAND_NAME].attrs["tilespeckle"]


def test_page_redacts_credentials_and_marks_nodata():
    image = ts.simulate((64, 64))["VV"].values
    image[:8] = np.nan
    sources = ["https://user:it's a secret@example.org/a.tif?sig='secret", "-b.tif"]
    text = render_report(compare_filters(image, ["boxcar"]), sources, ["--sign=https://example.org/sign?key=secret"])
    assert "secret" not in text
    assert shlex.split(extract_commands(text)[0])[2:4] == ["https://example.org/a.tif", "./-b.tif"]
    decoded_image = PIL.Image.open(io.BytesIO(base64.b64decode(re.search('base64,([^"]*)', text)[1])))
    np.testing.assert_array_equal(
        (np.array(decoded_image.convert("RGB")) == NODATA_COLOUR).all(axis=2), np.isnan(image)
    )


def test_full_scene_is_only_sampled(monkeypatch):
    read_sizes = []
    compute_reflectivity = Flat.compute_reflectivity

    def record_read(scene, window, *args, **kwargs):
        read_sizes.append(window.size)
        return compute_reflectivity(scene, window, *args, **kwargs)

    monkeypatch.setattr(Flat, "compute_reflectivity", record_read)
    comparison = compare_filters(ts.simulate((16_700, 25_000), scene="flat"), ["boxcar"])
    assert comparison.original.shape == (512, 512)
    assert 0 < sum(read_sizes) < 0.01 * 16_700 * 25_000


def test_trial_equals_despeckle_for_one_orbit():
    stack = ts.simulate((64, 64), dates=5)["VV"].assign_coords(relative_orbit=("time", [1, 2, 1, 2, 1])).compute()
    comparison = compare_filters(stack, ["lee"], date=3)
    assert comparison.date_count == 2
    for trial in comparison.trials:
        np.testing.assert_array_equal(trial.image, ts.despeckle(stack, "lee", temporal=trial.temporal)[3])


def test_empty_crop_raises_too_little_data():
    with pytest.raises(TooLittleDataError, match="no valid pixel"):
        compare_filters(np.full((600, 600), np.nan, np.float32), units="intensity")
