"""Make the API page show the options that the studies share, which their entry points take on only when imported."""

import inspect
from typing import Any

import griffe


class SharedOptions(griffe.Extension):
    """Gives each function that is decorated with `takes` the docstring and the parameters that `help()` shows."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if not any(decorator.callable_path.endswith(".takes") for decorator in func.decorators):
            return
        imported = griffe.dynamic_import(func.path)
        func.docstring.value = inspect.getdoc(imported)
        del func.parameters["options"]
        for name, parameter in inspect.signature(imported).parameters.items():
            if name not in func.parameters:
                kind = griffe.ParameterKind.keyword_only
                func.parameters.add(griffe.Parameter(name, kind=kind, default=repr(parameter.default)))
