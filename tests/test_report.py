"""The report in headless Chromium, the packaged examples, and the config's schema."""

import html
import json
import re
import shutil
import subprocess

import jsonschema
import numpy as np
import pytest
import yaml
from cases import ROOT, TILTED_SWEEP, save, small

from cupymag_fx.config import loading
from cupymag_fx.interchange import hdf5
from cupymag_fx.output import table

HOSTILE = "<img src=x onerror=alert(1)><!--<script>"
CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")
needs_chromium = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
# Runs after the page's own script, in a frame of the given width, and leaves what it finds.
PROBE = """<script>
const slider = document.querySelector("input"), canvas = document.querySelector("canvas");
const before = canvas.toDataURL();
slider.value = slider.max;
slider.dispatchEvent(new Event("input"));
document.body.style.width = "WIDTHpx";
document.body.dataset.found = JSON.stringify({
  moved: canvas.toDataURL() !== before, overflow: document.body.scrollWidth - WIDTH,
  images: document.images.length, requests: performance.getEntriesByType("resource").length,
  text: document.body.innerText,
});
</script></body>"""


def opened(folder, width):
    page = (folder / "report.html").read_text(encoding="utf-8")
    probed = folder / "probed.html"
    probed.write_text(page.replace("</body>", PROBE.replace("WIDTH", str(width))), encoding="utf-8")
    flags = [
        "--headless",
        "--no-sandbox",
        "--enable-logging=stderr",
        "--disable-background-networking",
    ]
    flags += [
        f"--user-data-dir={folder.parent / 'profile'}",
        "--window-size=1366,800",
        "--dump-dom",
    ]
    done = subprocess.run(
        [CHROMIUM, *flags, probed.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "CONSOLE" not in done.stderr
    found = json.loads(html.unescape(re.search(r'data-found="([^"]*)"', done.stdout)[1]))
    assert (found["moved"], found["images"], found["requests"]) == (True, 0, 0)
    assert found["overflow"] <= 0
    return found["text"]


@pytest.fixture
def finished(cli, tmp_path):
    config = small(study=TILTED_SWEEP | {"step": 5e3}, output={"pictures": True})
    assert cli("run", save(tmp_path / "case.yaml", config), "-o", HOSTILE)[0] == 0
    return tmp_path / HOSTILE


@needs_chromium
@pytest.mark.parametrize("width", [1200, 360])
@pytest.mark.slow_except("360")
def test_a_run_from_a_folder_whose_name_is_html(finished, width):
    text = opened(finished, width)
    assert all(part in text for part in (HOSTILE, "coercivity", "between", "has a meshed volume"))


@needs_chromium
@pytest.mark.slow
def test_a_sweep_shows_its_cases_and_its_failures(cli, tmp_path):
    config = save(tmp_path / "case.yaml", small(study=TILTED_SWEEP | {"step": 5e3}))
    assert cli("sweep", config, "--vary", f"material.K1=0,900,{HOSTILE}", "-o", "out")[0] == 1
    text = opened(tmp_path / "out", 360)
    assert all(f"material.K1 = {value}" in text for value in (0, 900, HOSTILE))


@pytest.mark.slow
def test_a_thousand_rows_stay_under_20_megabytes(finished, cli):
    rows, rng = table.read(finished / "table.csv"), np.random.default_rng(0)
    many = [{name: rng.random() for name in rows} for _ in range(1000)]
    table.rewrite(finished / "table.csv", rows, many)
    for row in range(1000):
        m = rng.standard_normal((9 * 8 * 6, 3))
        hdf5.write(finished / f"fields/{row:06d}.h5", {"m": m}, checksums=False)
    assert cli("report", finished)[0] == 0
    assert 1e6 < (finished / "report.html").stat().st_size < 20e6


def test_a_folder_without_results_has_no_report(cli, tmp_path):
    assert cli("report", tmp_path) == (
        2,
        f"error: {tmp_path} holds no results of a run, a sweep or `converge`\n",
    )


def test_each_example_is_packaged_valid_and_within_the_schema(cli, tmp_path):
    validator = jsonschema.Draft7Validator(json.loads(cli("schema")[1]))
    validator.check_schema(validator.schema)
    for source in (ROOT / "examples").glob("*.yaml"):
        assert source.stem in cli("example")[1]
        assert cli("example", source.stem)[0] == 0
        assert loading.from_file(tmp_path / source.name).config.stages
        validator.validate(data := yaml.safe_load((tmp_path / source.name).read_text()))
        assert not validator.is_valid(data | {"mesh": {"sise": 1}})
        assert not validator.is_valid(data | {"study": {"kind": "relax", "step": 1}})
    assert "--overwrite" in cli("example", "quickstart")[1]
    assert "did you mean 'quickstart'" in cli("example", "quikstart")[1]
