"""What a user's type checker must accept and refuse. `mypy` checks this file; nothing runs it."""

from typing import assert_type

import hbopt


def results_of_the_tasks(study: hbopt.Study) -> None:
    assert_type(study.optimize("newton").error, float)
    assert_type(study.optimize("fletcher-powell", max_iterations=5).start_error, float)
    assert_type(study.optimize("gridmom").conflicts[0].spec, str)
    assert_type(study.optimize().design, dict[str, float])
    assert_type(study.optimize("minimax").limiting, list[str])
    assert_type(study.snap("E12").cost, float)
    assert_type(study.fit().minima[0].error, float)
    assert_type(study.fit(each=True).error, float)
    assert_type(study.with_values({"R1": "1k"}).monte_carlo(1000), hbopt.MonteCarlo)
    assert_type(study.optimize_yield().after, hbopt.MonteCarlo)
    assert_type(study.space_map().mapped, hbopt.Study)
    assert_type(hbopt.SpaceMapping(study).result().mapped, hbopt.Study)
    assert_type(hbopt.Study.load("doubler.toml"), hbopt.Study)


def results_of_a_simulation() -> None:
    result = hbopt.simulate("doubler.cir")
    print(
        result.op.v["out"],
        result.hb.v["out"][1],
        result.ac.frequencies[0],
        result.sp.k.min(),
        result.noise.nf[0],
    )
    print(result.hb.volts)  # type: ignore[union-attr]


def mistakes(study: hbopt.Study) -> None:
    """An unused `type: ignore` is itself an error."""
    print(study.optimize("minimax").conflicts)  # type: ignore[attr-defined]
    study.monte_carlo(sead=1)  # type: ignore[call-arg]
    study.fit(chains="4")  # type: ignore[call-overload]
