"""The HTML page, in a real browser with no network."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image
from scenes import known_solution

import meshquad as mq
from meshquad.plot import output

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-unsafe-swiftshader",
]
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def opened(browser, tmp_path, monkeypatch):
    """Writes a page with no renderer at hand, and opens it. It may ask for nothing else, and may raise no error."""
    monkeypatch.setattr(output, "_window_class", lambda: None)
    context, faults = browser.new_context(offline=True, viewport={"width": 800, "height": 520}), []

    def open_page(function, subject, **options):
        function(subject, screenshot=tmp_path / "picture.html", **options)
        page = context.new_page()
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.goto((tmp_path / "picture.html").as_uri())
        return page

    yield open_page
    context.close()
    assert not faults


def pixels(page, panel=0):
    page.evaluate("new Promise(requestAnimationFrame)")
    return np.array(Image.open(io.BytesIO(page.locator("canvas").nth(panel).screenshot())).convert("RGB")).astype(int)


def labels(page):
    page.wait_for_selector(".label")
    return set(page.locator(".label").all_text_contents())


def test_a_part_turns_zooms_and_names_its_faces_as_text(opened):
    name = '</script><img src=x onerror="document.title=1"><!--'
    mesh = mq.box(2, "hexahedron").with_boundaries({name: "z > 0.99"})
    page = opened(mq.plot_mesh, mesh, groups=["left", "right", "front", "back", "bottom", name], title=name)
    assert {"front", "right"} < labels(page) and len(labels(page)) == 3
    assert page.title() == page.inner_text("h1") == name and page.locator("img").count() == 0
    top = page.locator(".label", has_text="</script>").bounding_box()
    page.mouse.click(top["x"] + top["width"] / 2, top["y"] + top["height"] / 2)
    assert page.inner_text("footer") == name

    page.mouse.move(80, 260)
    page.mouse.down()
    page.mouse.move(473, 260)  # half a turn
    page.mouse.up()
    assert {"back", "left"} < labels(page)
    covered = (pixels(page) < 250).any(2).mean()
    pixel = page.evaluate("panels[0].camera.pixel")
    page.mouse.move(270, 280)
    page.mouse.wheel(0, 462)  # to half the size
    page.wait_for_function("size => panels[0].camera.pixel > 1.9 * size", arg=pixel)
    assert (pixels(page) < 250).any(2).mean() == pytest.approx(covered / 4, rel=0.15)


def test_nodes_have_both_signs_and_a_legend_to_scale(opened):
    page = opened(mq.plot_samples, mq.Quadrature(mq.box(4, "tetra"), "P2", seed=0))
    for panel in (0, 1):
        warmth = np.subtract(*pixels(page, panel).transpose(2, 0, 1)[::2])
        assert (warmth < -70).sum() > (warmth > 100).sum() > 5
    marker = page.locator("aside div", has_text="largest").locator(".marker span")
    before = marker.bounding_box()["width"]
    page.locator("canvas").nth(1).hover()
    page.mouse.wheel(0, -462)
    page.wait_for_function("w => markers.at(-2).marker.offsetWidth > w + 1", arg=before)
    assert marker.bounding_box()["width"] == pytest.approx(2 * before, rel=0.02)


def test_a_solution_has_the_colours_of_its_values(opened):
    page = opened(mq.plot_solution, known_solution(mq.box(1, "quad"), lambda x: x[:, 0]), contours=False)
    row = pixels(page)[200]
    row = row[np.ptp(row, axis=1) > 40]
    np.testing.assert_allclose(row[[2, len(row) // 2, -3]], [(68, 1, 84), (33, 145, 140), (253, 231, 37)], atol=12)
