"""report.html in Chromium, on a laptop and on a phone. To check another kind, add it to CASES."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import linear_data, related_genotypes, survival_times, write_bed

import sisnet

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OFFLINE = """--disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync"""


def mixed(out):
    X, rng = related_genotypes(0, 240, 1100), np.random.default_rng(0)
    y = np.nan_to_num(X[:, [30, 700]], nan=1) @ [2, -2] + rng.normal(size=240)
    chromosomes = [f"chr{1 + j // 50}" for j in range(1100)]
    positions = 150_000_000 + 1000 * np.arange(1100)
    bed = write_bed(out.parent / "x", X, chromosome=chromosomes, bp_position=positions)
    return sisnet.fit(bed, y, mixed=True, out=out, quiet=True)


def batch(out):
    X, _ = linear_data(0, 60, 80)
    Y = pd.DataFrame(3 * X[:, :50] + np.random.default_rng(1).normal(size=(60, 50)))
    genes = pd.DataFrame(X).add_prefix("ENSG000001234_WWOX_a_long_name_without_a_space_")
    return sisnet.fit(genes, Y.add_prefix("metabolite_" * 5), out=out, quiet=True)


def cox(out):
    X, _ = linear_data(0, 300, 80)
    time, event = survival_times(0, X[:, :3] @ [0.8, -0.8, 0.8])
    return sisnet.fit(X, 365.25 * time, event=event, out=out, quiet=True)


# How to make each report, and the plots that it must hold.
CASES = {
    mixed: {"locus", "manhattan", "qq", "coefficients"},
    batch: {"locus", "manhattan", "qq", "coefficients", "path", "criterion"},
    cox: {"locus", "manhattan", "qq", "coefficients", "survival", "path", "criterion"},
}

MEASURE = """figures => figures.map(figure => {
    const box = node => node.getBoundingClientRect().toJSON();
    const words = [...figure.querySelectorAll("text, figcaption, .legend span")];
    return {
        name: figure.dataset.plot,
        frame: box(figure),
        plot: box(figure.querySelector(".frame")),
        marks: figure.querySelectorAll(".marks path:not(.frame)").length,
        words: words.filter(node => box(node).width).map(node => {
            const m = node.getScreenCTM?.() ?? new DOMMatrix();
            const scale = Math.min(Math.hypot(m.a, m.b), Math.hypot(m.c, m.d));
            const size = scale * parseFloat(getComputedStyle(node).fontSize);
            return {text: node.textContent, size, ...box(node)};
        }),
    };
})"""


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=OFFLINE.split())


@pytest.fixture(scope="module", params=CASES)
def report(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "out"
    return (out / "report.html").as_uri(), request.param(out).traits, CASES[request.param]


@pytest.mark.parametrize("width", [1280, 390])
def test_the_report_in_a_browser(browser, report, width):
    url, traits, plots = report
    screen = {"viewport": {"width": width, "height": 800}, "is_mobile": width < 500}
    with browser.new_context(offline=True, **screen) as context:
        page, requests, complaints = context.new_page(), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))  # refused loads too
        page.goto(url)
        if len(traits) > 1:
            check_links(page, traits)
        page.eval_on_selector_all("details", "all => all.forEach(one => one.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        figures = page.eval_on_selector_all("figure:has(.plot)", MEASURE)
    assert {figure["name"] for figure in figures} == plots
    for figure in figures:
        check_figure(figure, width)
    assert requests == [url] and not complaints


def check_links(page, traits):
    """To a trait with plots, and to ones that start folded."""
    for trait in traits[1], traits[len(traits) // 2], traits[-1]:
        page.get_by_role("link", name=trait, exact=True).click()
        headline = page.locator(".headline", has_text=f"{trait}:")
        playwright.expect(headline).to_be_in_viewport()
        headline.locator("xpath=following::a[@href='#traits'][1]").click()
        playwright.expect(page.locator("#traits")).to_be_in_viewport()


def check_figure(figure, width):
    frame, plot, words = figure["frame"], figure["plot"], figure["words"]
    assert frame["left"] >= 0 and frame["right"] <= width and frame["width"] >= 300
    assert plot["width"] >= 150 and plot["height"] >= 50 and figure["marks"] and len(words) >= 4
    for i, word in enumerate(words):
        about = figure["name"], word["text"]
        assert word["size"] >= 11, about
        for low, high in ("left", "right"), ("top", "bottom"):
            assert frame[low] - 1 <= word[low] and word[high] <= frame[high] + 1, about
        for other in words[:i]:
            across = min(word["right"], other["right"]) - max(word["left"], other["left"])
            down = min(word["bottom"], other["bottom"]) - max(word["top"], other["top"])
            assert min(across, down) <= 1, (*about, other["text"])
