"""Results as text, notebook HTML, Plotly figures and self-contained pages."""

import hashlib
import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hbopt
from hbopt.cli import main
from hbopt.report.page import write_report
from hbopt.report.plots import describe
from hbopt.results import Figure, Quantity, Result, Table, Trace
from tests.helpers.browser import chromium, visit

graphs = pytest.importorskip("plotly.graph_objects", reason="needs the plot extra")

NAME = '</script><a href="x">\x1b[31m&'
STYLES = ("line", "points", "stem", "bar", "limit", "pass", "fail")


class Sample(Result):
    def to_dict(self):
        return {}

    def tables(self):
        rows = [[NAME, Quantity(4.7e-9, "H"), True], ["y", Quantity(0.5, "%"), False]]
        return [Table("Parts", ("Name", "Value", "Met"), rows)]

    def figures(self):
        traces = [Trace(style, [1, 2, 3], [1, np.nan, -np.inf], style) for style in STYLES]
        histogram = Trace("counts", [0, 1, 2], [5, 7], "histogram")
        return [
            Figure(NAME, traces, "Frequency (Hz)", NAME, xlog=True),
            Figure("Spread", [histogram], marks={"min": 0.5}),
            Figure("Smith", [Trace("s11", [0, 0.5], [0, 0.5])], smith=True),
        ]


def test_text_is_in_engineering_units_and_cannot_drive_a_terminal():
    text = str(Sample())
    assert "4.7 nH" in text and "50 %" in text and "\x1b" not in text


def test_notebook_html_escapes_names():
    html = Sample()._repr_html_()
    assert "4.7 nH" in html and "&lt;/script&gt;" in html and "<a " not in html


def test_every_description_is_valid_plotly():
    for figure in Sample().figures():
        plot = describe(figure)
        assert graphs.Figure(plot["data"], plot["layout"]).data
    layout = Sample().plot().layout
    assert layout.yaxis.domain[0] > layout.yaxis2.domain[1] > layout.yaxis3.domain[1]
    assert (layout.shapes[0].xref, layout.shapes[0].x0, layout.yaxis3.scaleanchor) == ("x2", 0.5, "x3")


def test_smith_grid_lies_on_the_chart_and_passes_through_a_match():
    grid = describe(Sample().figures()[2])["data"][0]
    radii = np.hypot(np.array(grid["x"], float), np.array(grid["y"], float))
    assert (np.nanmin(radii), np.nanmax(radii)) == pytest.approx((0, 1), abs=1e-3)


@given(st.lists(st.floats(), min_size=1, max_size=5), st.sampled_from(STYLES), st.booleans())
def test_any_values_can_be_drawn(y, style, log):
    plot = describe(Figure("", [Trace("t", range(len(y)), y, style)], ylabel="P (dBm)", ylog=log))
    assert json.loads(json.dumps(plot, allow_nan=False))["data"]


def test_a_response_is_drawn_with_its_mask():
    model = hbopt.FunctionModel(lambda x: x[0] * np.arange(3.0), {"a": 1.0}, axes={"y": [10, 100, 1000]})
    figure = hbopt.Study(model, specs={"y": {"max": 1.5, "band": [100, 1000]}}).evaluate().plot()
    assert [(trace.name, trace.y) for trace in figure.data] == [("y", (0, 1, 2)), ("max", (None, 1.5, 1.5))]
    assert figure.layout.xaxis.type == "log"


def test_a_report_records_inputs_seed_and_version(tmp_path):
    (tmp_path / "vendor.lib").write_text("* confidential\nR2 out 0 3k\n")
    (tmp_path / "a.cir").write_text("* my divider\nV1 in 0 2\nR1 in out 1k\n.include vendor.lib\n.op\n")
    study = tmp_path / "a.toml"
    study.write_text(
        'netlist = "a.cir"\n[measures]\nv = "op.v(out)"\n[specs]\nv = { min = 1.5 }\n'
        "[tolerances]\nR1 = { uniform = 9 }"
    )
    assert (
        main(["montecarlo", str(study), "-n", "50", "--seed", "4711", "--report", str(tmp_path / "r.html")])
        == 0
    )
    page = (tmp_path / "r.html").read_text("utf-8")
    assert re.search(r"Seed</td><td[^>]*>4711<", page) and f"hbopt {hbopt.__version__}" in page
    assert "* my divider" in page and "confidential" not in page
    for name in ("vendor.lib", "a.cir", "a.toml"):
        assert hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() in page


def test_a_report_draws_offline_and_shows_names_as_text(tmp_path):
    path = tmp_path / "r.html"
    write_report(path, Sample(), inputs={}, command=NAME, seed=None, warnings=[NAME])
    with chromium() as browser, visit(browser, path.as_uri()) as page:
        page.wait_for_selector("#plot2 .scatterlayer .trace")
        assert page.locator("#plot0 .legendtext").all_text_contents() == list(STYLES)
        assert page.locator("#plot0 .ytitle").text_content() == NAME
        assert page.locator("a[href]").count() == 0
