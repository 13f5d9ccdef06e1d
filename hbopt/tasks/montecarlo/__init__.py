"""The yield of one design: Monte Carlo, saved runs, ranking of tolerances and rare failures."""
