"""The workbench in a real browser, used as a designer would use it."""

import re

import numpy as np
import pytest

from hbopt import Study, examples
from tests.helpers.browser import chromium, visit

expect = pytest.importorskip("playwright.sync_api", reason="playwright is not installed").expect
serving = pytest.importorskip("tests.helpers.workbench", reason="needs the workbench extra").serving


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def enter(page, label, text):
    field = page.get_by_label(label, exact=True)
    field.fill(text)
    with page.expect_response(re.compile("/set_")):
        field.press("Enter")


def pixel(page, x, y):
    """Where a point lies on the screen, going by the plot's own grid lines and their labels."""

    def scale(axis, start, size):
        labels = page.locator(f"#curves .{axis}tick text").all_text_contents()
        ticks = [float(label.replace("k", "e3").replace("−", "-")) for label in labels]
        lines = page.locator(f"#curves .{axis}grid").evaluate_all(
            "all => all.map(e => e.getBoundingClientRect())"
        )
        return np.polyfit(ticks, [line[start] + line[size] / 2 for line in lines], 1)

    return np.polyval(scale("x", "x", "width"), x), np.polyval(scale("y", "y", "height"), y)


def marker(page, at):
    return page.get_by_label(re.compile(f"^Marker at {at}:"))


def test_tune_the_chebyshev_filter_by_markers(browser, tmp_path):
    path = examples.copy("chebyshev", tmp_path)
    target = Study.load(path).specs[0].target
    with serving(path) as bench, visit(browser, bench.url) as page:
        expect(page.locator(".marker")).to_have_count(12)
        marker(page, "96k").click(button="right")
        expect(page.locator(".marker")).to_have_count(11)
        marker(page, "88k").click()
        page.keyboard.press("Delete")
        expect(page.locator(".marker")).to_have_count(10)

        page.mouse.click(*pixel(page, 95e3, 10))
        expect(marker(page, "96k")).to_be_visible()
        assert float(page.get_by_label("Marker target").input_value()) == pytest.approx(10, abs=0.3)
        marker(page, "96k").hover()
        page.mouse.down()
        page.mouse.move(*pixel(page, 88e3, 34), steps=3)
        page.mouse.up()
        expect(marker(page, "96k")).to_have_count(0)
        assert float(page.get_by_label("Marker target").input_value()) == pytest.approx(34, abs=0.3)
        enter(page, "Marker target", "34.384")

        expect(page.locator("#task")).to_have_value("newton")
        page.click("#step")
        expect(page.locator("#job")).to_contain_text("Paused")
        page.click("[data-tab=steps]")
        expect(page.locator("#steps caption")).to_have_text(["Values", re.compile("Gradient")])
        page.click("[data-tab=response]")
        enter(page, "Marker weight", "2")
        page.click("#continue")
        expect(page.locator("#job")).to_contain_text("Done")
        expect(page.locator("#specs .margin .pass")).to_be_visible()
        expect(page.locator("#curves .legendtext")).to_have_text(["before", "now", "markers"])
        page.click("#save")
        expect(page.locator("#message")).to_contain_text("Saved")

    saved = Study.load(path)
    assert list(saved.specs[0].weight) == [1] * 10 + [2]
    assert saved.evaluate().measures["gain"][:11] == pytest.approx(target[:11], abs=0.1)


def test_center_the_doubler(browser, tmp_path):
    path = examples.copy("doubler", tmp_path)
    netlist = (tmp_path / "doubler.cir").read_text()
    with serving(path, seed=1) as bench, visit(browser, bench.url) as page:
        expect(page.locator("#yield")).to_have_text("0.0 %")
        expect(page.locator("#interval")).to_contain_text("2,000 outcomes")
        page.get_by_label("len2 slider").fill("560")
        expect(page.get_by_label("len2", exact=True)).to_have_value("5.68 mm")
        expect(page.locator("#yield")).not_to_have_text("0.0 %")

        page.click("#start")
        expect(page.locator("#job")).to_contain_text("Done", timeout=300_000)
        expect(page.locator("#yield")).to_have_text(re.compile(r"^(7[5-9]|8\d)\."))
        centered = page.inner_text("#yield")
        expect(page.locator("#histograms figcaption")).to_have_text(["Spread of gain", "Spread of purity"])
        page.get_by_role("button", name="Go back").first.click()
        expect(page.locator("#yield")).to_have_text("0.0 %")
        page.get_by_role("button", name="Go back").last.click()
        expect(page.locator("#yield")).to_have_text(centered)
        page.click("#save")
        expect(page.locator("#message")).to_have_text("Saved doubler.cir.")

    lines = zip(netlist.split("\n"), (tmp_path / "doubler.cir").read_text().split("\n"), strict=True)
    assert [old.split()[0] for old, new in lines if old != new] == [".param"]
    assert Study.load(path).monte_carlo(20_000, seed=2).yield_ > 0.76


def test_netlist_errors_trimming_and_names_as_text(browser, tmp_path):
    name = "<img src=x onerror=alert(1)>"
    netlist = "* divider\nV1 in 0 DC 2 AC 1\nR1 in out 1k\nR2 out 0 3k\n.op\n.ac lin 3 1 3\n"
    (tmp_path / "a.cir").write_text(netlist)
    (tmp_path / "a.toml").write_text(
        f'netlist = "a.cir"\n[measures]\n"{name}" = "mag(ac.v(out))"\n[specs]\n"{name}" = {{ min = 0.6 }}\n'
    )
    with serving(tmp_path / "a.toml") as bench, visit(browser, bench.url) as page:
        expect(page.locator("#specs td").first).to_have_text(name)
        expect(page.locator("#curves .ytitle")).to_have_text(f"{name} (V)")

        page.click("[data-tab=netlist]")
        expect(page.locator("#source")).to_have_value(netlist)
        page.fill("#source", netlist.replace("3k", "{oops}"))
        page.click("#apply")
        expect(page.locator("#fault")).to_contain_text("oops")
        assert (
            page.locator("#fault").bounding_box()["y"] - page.locator("#source").bounding_box()["y"] == 3 * 20
        )
        page.fill("#source", netlist.replace("3k", "1k"))
        page.keyboard.press("Control+Enter")
        expect(page.locator("#specs .margin .fail")).to_contain_text("-100 mV")
        expect(page.locator("#fault")).to_be_hidden()

        page.click("[data-tab=trim]")
        page.get_by_label("Trim R2").click()
        enter(page, "R2", "4k")
        enter(page, f"{name} min", "0.7")
        expect(page.locator("#specs .margin .pass")).to_contain_text("100 mV")
        page.select_option("#task", "sensitivities")
        page.click("#start")
        expect(page.locator("#result th").last).to_have_text(name)
        assert page.locator("img").count() == 0
