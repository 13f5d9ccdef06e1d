"""Fits with thousands of minima, over ten seeds; and VBIC on IHP's measured transistor, against the foundry's card."""

import re
import shutil

import numpy as np
import pytest

import hbopt
from bench.figures import report
from hbopt.tasks.fitting.data import read_request
from hbopt.tasks.fitting.problem import FitProblem
from tests.helpers import hard_fits
from tests.helpers.paths import CASES, PUBLIC
from tests.helpers.pdk import needs_pdk

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


@pytest.mark.parametrize("problem", hard_fits.PROBLEMS)
def test_many_minima(benchmark, problem):
    cases = [problem(seed) for seed in range(10)]
    fits = benchmark.pedantic(lambda: [one.fit(data, seed=k) for k, (one, data, _) in enumerate(cases)])
    found = sum(fit.error < 1.02 * error for fit, (_, _, error) in zip(fits, cases, strict=True))
    report(benchmark, found=found, evaluations=np.median([fit.evaluations for fit in fits]))
    assert found >= 9


def foundry_scores(folder):
    """The cost and the error of IHP's own card on the same bench: at the fitted points, and at those left out."""
    bench = (folder / "npn13g2.cir").read_text().partition("Q1 ")[0]
    device = '.lib "$IHP_MODELS/ngspice/models/cornerHBT.lib" hbt_typ\nX1 c b 0 0 npn13G2 Nx=8\n'
    (folder / "npn13g2.cir").write_text(bench + device)
    text = re.sub(
        r"(?s)\[variables\].*",
        "[variables]\nLb = { min = 1, max = 2 }",
        (folder / "npn13g2.toml").read_text(),
    )
    study = hbopt.Study.parse(text, folder / "npn13g2.toml")
    problem = FitProblem(study, read_request(study, {}))
    return [
        {"cost": own.cost(np.zeros(1)), "error": own.error(np.zeros(1))}
        for own in (problem, problem.of(problem.request.held_out))
    ]


@needs_pdk
@pytest.mark.skipif(not (PUBLIC / "ihp").is_dir(), reason="IHP's measurements are not beside the checkout")
def test_vbic_on_a_measured_transistor(benchmark, tmp_path):
    for file in (*(CASES / "npn13g2").iterdir(), *(PUBLIC / "ihp").glob("*.mdm")):
        shutil.copyfile(file, tmp_path / file.name)
    study = hbopt.Study.load(tmp_path / "npn13g2.toml")
    fit = benchmark.pedantic(lambda: study.fit(seed=1, chains=2))
    theirs, theirs_left_out = foundry_scores(tmp_path)
    figures = {f"{one.name} {name}": error for one in fit.curves for name, error in one.errors.items()}
    for key in ("cost", "error"):
        figures |= {key: getattr(fit, key), f"foundry's {key}": theirs[key]}
        figures |= {f"{key} left out": fit.held_out[key], f"foundry's {key} left out": theirs_left_out[key]}
    report(benchmark, **figures)
    assert fit.cost < theirs["cost"] and fit.error < theirs["error"]
