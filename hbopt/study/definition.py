"""A study: a circuit or a model, what is measured and asked of it, what may move, and what varies."""

from __future__ import annotations

import contextlib
import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from hbopt.errors import InputError, Location, suggest
from hbopt.files import read_text
from hbopt.models.base import Array, Model
from hbopt.models.restricted import restrict
from hbopt.study import tables as study_tables
from hbopt.study.binding import Task
from hbopt.study.file import Source, read_toml
from hbopt.study.measure_units import measure_units
from hbopt.study.response import Response
from hbopt.study.spec_reader import read_specs
from hbopt.study.variables import Space, Variable

if TYPE_CHECKING:
    import hbopt.tasks.evaluate
    import hbopt.tasks.fitting.fit
    import hbopt.tasks.mapping.space_map
    import hbopt.tasks.methods
    import hbopt.tasks.montecarlo.monte_carlo
    import hbopt.tasks.montecarlo.ranking
    import hbopt.tasks.montecarlo.rare
    import hbopt.tasks.tuning.comparison
    import hbopt.tasks.tuning.snap
    import hbopt.tasks.yields.centering
    from hbopt.netlist import Circuit
    from hbopt.stats import Tolerances

_TASK_TABLES = ("fit", "fine", "benches", "corners", "simulator")
_KEYS = (
    *("netlist", "harmonics", "measures", "specs", "variables", "parameters", "tolerances", "correlations"),
    *_TASK_TABLES,
)

Table = Mapping[str, Any]


class Study:
    """What to measure, what to ask for, what may move and what varies. The tasks are its methods.

    `subject` is a `Circuit`, the path of a netlist, or any `Model`; it is left out when `simulator` or
    `benches` say what to run. The other arguments take the dicts that the study file's tables hold.
    A study does not change: `with_values` and `with_harmonics` return new ones.
    """

    def __init__(
        self,
        subject: Circuit | Model | str | os.PathLike[str] | None = None,
        *,
        measures: Table | None = None,
        specs: Table | None = None,
        variables: Table | None = None,
        parameters: Table | None = None,
        tolerances: Table | None = None,
        correlations: Sequence[Table] | None = None,
        harmonics: int | Sequence[int] | str | None = None,
        fit: Table | None = None,
        fine: Table | None = None,
        benches: Table | None = None,
        corners: Table | None = None,
        simulator: Table | None = None,
        allow_run: bool = True,
    ) -> None:
        given = locals() | {"netlist": subject}
        self._read({key: given[key] for key in _KEYS if given[key] is not None}, Source(), allow_run)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, allow_run: bool = False) -> Study:
        """Read a study file. A command that it names runs only with `allow_run`."""
        return cls.parse(read_text(path), path, allow_run=allow_run)

    @classmethod
    def parse(
        cls, text: str, path: str | os.PathLike[str] | None = None, *, allow_run: bool = False
    ) -> Study:
        """Read a study from text. The files that it names are looked for beside `path`."""
        return cls._parse(text, path, allow_run)

    @classmethod
    def _parse(
        cls, text: str, path: str | os.PathLike[str] | None, allow_run: bool, circuit: Circuit | None = None
    ) -> Study:
        """As `parse`, with `circuit` standing in for the netlist on disk."""
        tables, source = read_toml(text, path)
        tables = source.check_keys(tables, _KEYS)
        study = cls.__new__(cls)
        study._read(tables if circuit is None else tables | {"netlist": circuit}, source, allow_run)
        return study

    def _read(self, tables: dict[str, Any], source: Source, allow_run: bool) -> None:
        self._tables, self._source = tables, source
        self._models: dict[tuple[str, ...], Model] = {}
        self.path, self.allow_run = source.path, allow_run
        #: The values given to `with_values` that are not variables.
        self.settings: dict[str, float] = {}
        for name in _TASK_TABLES:
            source.table(self.table(name), name)
        self._subject = study_tables.read_subject(source, tables)
        self._harmonics = study_tables.read_harmonics(source, tables.get("harmonics"))
        self.measures = study_tables.read_measures(source, self.table("measures"))
        #: Parameters that follow the variables, each with its expression.
        self.parameters = study_tables.read_parameters(source, self.table("parameters"))
        self.specs = read_specs(source, self.table("specs"), self.measures)
        self.variables = study_tables.read_variables(source, self.table("variables"), self._nominal)
        self._check_names()

    def _check_names(self) -> None:
        """Refuse at once what would otherwise be found only by the first task, or never."""
        seen: dict[str, str] = {}
        for table, names in (("variables", self.space.names), ("parameters", self.parameters)):
            for name in names:
                if (other := seen.get(self._identity(name))) is not None:
                    cause = f"'{name}' is the same parameter as the variable or expression '{other}'"
                    raise InputError(cause, self.where(table, name))
                seen[self._identity(name)] = name
        if isinstance(self._subject, Model):
            for table in ("measures", "parameters", "harmonics"):
                if self._tables.get(table):
                    raise InputError(f"a model brings its own responses, so it takes no {table}")
        elif not self._benched:
            for spec in self.specs:
                if spec.measure not in self.measures:
                    raise spec.error(f"names no measure{suggest(spec.measure, self.measures)}")
        self.tolerances  # noqa: B018

    # What the study is about

    @property
    def _benched(self) -> bool:
        return any(self.table(name) for name in ("benches", "corners", "simulator"))

    @cached_property
    def circuit(self) -> Circuit | None:
        """The circuit at the starting values; None for a black box."""
        return None if self._valued is None else self._resolve_harmonics(self._valued, self.measures)

    @cached_property
    def _valued(self) -> Circuit | None:
        if self._subject is None or isinstance(self._subject, Model):
            return None
        values = {variable.name: variable.start for variable in self.variables} | self.settings
        return self._driven.with_values(
            {name: value for name, value in values.items() if not self._benched or self._resolved(name)}
        )

    def _resolve_harmonics(self, circuit: Circuit, measures: Table) -> Circuit:
        if self._harmonics is None or (circuit.hb is None and (self._benched or self.table("fine"))):
            return circuit  # they may be for another of the study's netlists
        from hbopt.simulator.run.truncation import choose_harmonics, with_harmonics

        if self._harmonics == "auto":
            return choose_harmonics(circuit, measures)
        return with_harmonics(circuit, self._harmonics, self.where("harmonics"))

    @cached_property
    def _driven(self) -> Circuit:
        """The subject with the expressions of `parameters`, and the variables that only they use."""
        assert self._subject is not None and not isinstance(self._subject, Model)
        if self._benched or not self.parameters:
            return self._subject
        starts = {
            variable.name: variable.start for variable in self.variables if not self._resolved(variable.name)
        }
        return study_tables.drive(self._subject, starts, self.parameters, self._source)

    def _resolved(self, name: str) -> str | None:
        """The netlist's own name for a parameter, if it has one."""
        if self._subject is not None and not isinstance(self._subject, Model):
            with contextlib.suppress(InputError):
                return self._subject.resolve(name)
        return None

    @cached_property
    def _units(self) -> dict[str, str]:
        if self._benched:
            from hbopt.study.benches.assembly import bench_measures

            return measure_units(bench_measures(self) | self.measures, self.unit)
        return measure_units(self.measures, self.unit)

    @cached_property
    def space(self) -> Space:
        """The variables, with their map onto the unit cube."""
        return Space(self.variables)

    @cached_property
    def tolerances(self) -> Tolerances:
        """The joint distribution of all that varies, the netlist's own random functions included."""
        from hbopt.stats import Tolerances

        return Tolerances(
            self.table("tolerances"),
            self._tables.get("correlations"),
            circuit=None if self.table("benches") or self.table("simulator") else self._valued,
            variables=self.space.names,
            folder=self._source.folder,
            where=self._source.where,
        )

    def _nominal(self, name: str, where: Location | None) -> float | None:
        if self._benched:
            from hbopt.study.benches.assembly import nominal_value

            return nominal_value(self, name)
        if isinstance(self._subject, Model):
            return float(self._subject.nominal[self._column(self._subject, name, where)])
        assert self._subject is not None
        if not self._resolved(name) and name.lower() in study_tables.names_used(
            self.parameters, self._source
        ):
            return None
        return self._subject.value(self._subject.resolve(name, where))

    def _identity(self, name: str) -> str:
        """What all spellings of one parameter share."""
        return self._resolved(name) or name.lower()

    def _column(self, model: Model, name: str, where: Location | None = None) -> int:
        if name in model.parameters:
            return model.parameters.index(name)
        identities = [self._identity(parameter) for parameter in model.parameters]
        if self._identity(name) not in identities:
            raise InputError(f"the model has no parameter '{name}'{suggest(name, model.parameters)}", where)
        return identities.index(self._identity(name))

    def unit(self, name: str) -> str:
        """The unit of a parameter; empty if it is not known."""
        resolved = self._resolved(name)
        return cast("Circuit", self._subject).unit(resolved) if resolved else ""

    # Changed copies

    def _copy(self) -> Study:
        return copy.copy(self)

    def __getstate__(self) -> dict[str, Any]:
        derived = ("circuit", "_valued", "space", "tolerances")
        return {key: value for key, value in vars(self).items() if key not in derived} | {"_models": {}}

    def with_values(self, values: Mapping[str, float | str] | None) -> Study:
        """The study with other values: the starts of variables, or any other parameters."""
        if not values:
            return self
        study = self._copy()
        variables = {self._identity(variable.name): variable for variable in self.variables}
        study.settings = dict(self.settings)
        for name, given in values.items():
            value = Source().number(given, name)
            if old := variables.get(self._identity(name)):
                variables[self._identity(name)] = Variable(old.name, old.min, old.max, value, old.scale)
            else:
                self._nominal(name, None)  # refuses an unknown name
                same = (other for other in study.settings if self._identity(other) == self._identity(name))
                study.settings[next(same, name)] = value
        study.variables = tuple(variables.values())
        return study

    def with_harmonics(self, harmonics: int | Sequence[int] | str | None) -> Study:
        """The study with this many harmonics of each tone, or with "auto" as many as its measures need."""
        if harmonics is None:
            return self
        study = self._copy()
        study._harmonics = study_tables.read_harmonics(Source(), harmonics)
        return study

    def save_netlist(self, path: str | os.PathLike[str], at: Mapping[str, float] | None = None) -> None:
        """Write the circuit as SPICE, with the values `at`."""
        study = self.with_values(at)
        if self._benched:
            from hbopt.study.benches.assembly import save_design

            save_design(study, path)
        elif study.circuit is None:
            raise InputError("this study has no netlist to write", self.where())
        else:
            study.circuit.save(path)

    # What the tasks build on

    def table(self, name: str) -> Table:
        """One of the study's tables as it was given; empty if it has none."""
        return self._tables.get(name, {})

    def where(self, *keys: object) -> Location | None:
        """The place of a key in the study file, as in `where("fit", "data")`."""
        return self._source.where(*keys)

    def model(self, parameters: Sequence[str] | None = None) -> Model:
        """The measures as a function of `parameters`: by default the variables, then all else that varies."""
        if parameters is None:
            parameters = list(dict.fromkeys(self.space.names + self.tolerances.names))
        key = tuple(parameters)
        if key not in self._models:
            self._models[key] = self._build(key)
        return self._models[key]

    def _build(self, parameters: tuple[str, ...]) -> Model:
        if self._benched:
            from hbopt.study.benches.assembly import build_model

            return build_model(self, parameters)
        if isinstance(self._subject, Model):
            nominal = self.point(self._subject, self.settings)
            return restrict(
                self._subject, {name: self._column(self._subject, name) for name in parameters}, nominal
            )
        if not self.measures:
            raise InputError("the study has no [measures]", self.where())
        from hbopt.models.circuit import CircuitModel

        assert self.circuit is not None
        # A value written with a random function keeps its draw as it moves.
        follow = {name: how for name in parameters if (how := self.circuit.follows(name))}
        follow |= {name: how for name, how in self.tolerances.follow.items() if name in parameters}
        where = {name: place for name in self.measures if (place := self.where("measures", name))}
        return CircuitModel(self.circuit, parameters, self.measures, follow=follow, where=where)

    def point(self, model: Model, at: Mapping[str, float | str] | None = None) -> Array:
        """The model's nominal row, with the variables at their starts and then the values `at`."""
        row = np.array(model.nominal, dtype=float)
        starts = {self._identity(variable.name): variable.start for variable in self.variables}
        for column, name in enumerate(model.parameters):
            row[column] = starts.get(self._identity(name), row[column])
        for name, value in (at or {}).items():
            row[self._column(model, name)] = Source().number(value, name)
        return row

    def response(self, model: Model, values: Array) -> Response:
        """One row of the model's responses, held against the specs."""
        return Response(self.specs, model.outputs, values, self._units, model.corners)

    def _check_harmonics(self) -> None:
        """Warn if more harmonics would change the measures of this design."""
        if self._benched:
            from hbopt.study.benches.assembly import bench_circuits

            subjects = list(bench_circuits(self))
        else:
            subjects = [] if self.circuit is None else [(self.circuit, self.measures)]
        for circuit, measures in subjects:
            if circuit.hb is not None and measures and self._harmonics != "auto":
                from hbopt.simulator.run.truncation import check_harmonics

                check_harmonics(circuit, measures)

    # The tasks

    if TYPE_CHECKING:  # editors and type checkers see the functions themselves
        evaluate = hbopt.tasks.evaluate.evaluate
        optimize = hbopt.tasks.methods.optimize
        monte_carlo = hbopt.tasks.montecarlo.monte_carlo.monte_carlo
        failure_rate = hbopt.tasks.montecarlo.rare.failure_rate
        rank_tolerances = hbopt.tasks.montecarlo.ranking.rank_tolerances
        optimize_yield = hbopt.tasks.yields.centering.optimize_yield
        snap = hbopt.tasks.tuning.snap.snap
        compare_tuning = hbopt.tasks.tuning.comparison.compare_tuning
        fit = hbopt.tasks.fitting.fit.fit
        space_map = hbopt.tasks.mapping.space_map.space_map
    else:
        evaluate = Task("evaluate")
        optimize = Task("methods")
        monte_carlo = Task("montecarlo.monte_carlo")
        failure_rate = Task("montecarlo.rare")
        rank_tolerances = Task("montecarlo.ranking")
        optimize_yield = Task("yields.centering")
        snap = Task("tuning.snap")
        compare_tuning = Task("tuning.comparison")
        fit = Task("fitting.fit")
        space_map = Task("mapping.space_map")
