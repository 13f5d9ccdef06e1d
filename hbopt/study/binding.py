"""How a task's function becomes a method of `Study`."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hbopt.study.definition import Study


class Task:
    """The function of the method's name in a module of `hbopt.tasks`, imported on first use.

    As a method it also checks the number of harmonics: before the work if the design stays where it is
    (such tasks take `at`), and else at the design that it found.
    """

    def __init__(self, module: str) -> None:
        self._module = module

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, study: Study | None, owner: type | None = None) -> Callable[..., Any]:
        return self._method if study is None else self._method.__get__(study)

    @functools.cached_property
    def _method(self) -> Any:
        function = getattr(importlib.import_module(f"hbopt.tasks.{self._module}"), self._name)
        signature = inspect.signature(function)

        @functools.wraps(function)
        def method(study: Study, *args: Any, **options: Any) -> Any:
            if "at" in signature.parameters:
                study.with_values(
                    signature.bind(study, *args, **options).arguments.get("at")
                )._check_harmonics()
                return function(study, *args, **options)
            result = function(study, *args, **options)
            study.with_values(getattr(result, "design", None))._check_harmonics()
            return result

        return method
