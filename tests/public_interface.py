"""The public interface as plain data. Run this file at a release, and keep what it prints in tests/released."""

import dataclasses
import inspect
import json
import subprocess
import sys

import click
import numpy as np

import dopt
import dopt.sklearn
from dopt.cli.main import cli


def parameters(function):
    """Each parameter's kind, its place if it can be passed by position, and its default."""
    found = {}
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        found[parameter.name] = {
            "place": None if parameter.kind == parameter.KEYWORD_ONLY else place,
            "default": "required" if parameter.default is parameter.empty else repr(parameter.default),
        }
    return found


def attributes(instance):
    return getattr(instance, "_fields", None) or vars(instance)


def members(instance):
    """The public attributes of an object, with the parameters of those of its methods that are dopt's own."""
    found = {}
    for name in dir(instance):
        if name.startswith("_"):
            continue
        declared = inspect.getattr_static(instance, name)
        if not inspect.isfunction(declared):
            if isinstance(declared, property) or name in attributes(instance):
                found[name] = {}
        elif declared.__module__.startswith("dopt"):
            found[name] = parameters(getattr(instance, name))
    if dataclasses.is_dataclass(instance):
        found |= {field.name: {} for field in dataclasses.fields(instance) if not field.name.startswith("_")}
    return found


def python_names():
    rows = dopt.examples.get("ridge").sample(300, seed=0)
    density, belief = dopt.fit(rows), dopt.posterior(rows[:30])
    smooth, exported = dopt.smooth(density), {name: getattr(dopt, name) for name in dopt.__all__}
    estimators = {name: getattr(dopt.sklearn, name)() for name in dopt.sklearn.__all__}
    estimated = dopt.estimate(rows)
    (change,) = dopt.changes(np.vstack([rows[:150], rows[150:] + 1]))
    objects = {
        "Density": density,
        "Partition": density.partition(),
        "Triangulation": smooth.mesh(),
        "Posterior": belief,
        "Parameters": belief.parameters(-np.inf, np.inf),
        "Prediction": estimated.predict("x1", rows[:1]),
        "Change": change,
        "Comparison": change.comparison,
        "Region": change.comparison.regions()[0],
        "Example": dopt.examples.get("ridge"),
    } | {name: estimator.fit(rows, rows[:, 0] > 0.5) for name, estimator in estimators.items()}
    described = {"fit": density, "smooth": smooth, "boost": dopt.boost(rows, models=1), "posterior": belief.hmap()}
    described |= {
        "estimate": estimated,
        "classes": dopt.estimate({"x": rows[:, 0], "is_high": rows[:, 1] > 0.5}),
        "target": dopt.estimate(rows, target="x1"),
        "compare": change.comparison,
    }
    return {
        "modules": {module.__name__: sorted(module.__all__) for module in (dopt, dopt.examples, dopt.sklearn)},
        "examples": dopt.examples.names(),
        "functions": {name: parameters(value) for name, value in exported.items() if inspect.isfunction(value)}
        | {"examples.get": parameters(dopt.examples.get)}
        | {name: parameters(type(estimator)) for name, estimator in estimators.items()},
        "exceptions": {
            name: [base.__name__ for base in value.__mro__]
            for name, value in exported.items()
            if inspect.isclass(value) and issubclass(value, Exception)
        },
        "members": {name: members(instance) for name, instance in objects.items()},
        "describe": {name: sorted(model.describe()) for name, model in described.items()},
    }


def commands():
    """Each command's arguments in their order, and its flags."""
    found = {}
    for name, command in cli.commands.items():
        arguments = [given for given in command.params if isinstance(given, click.Argument)]
        flags = [given for given in command.params if isinstance(given, click.Option)]
        found[name] = {
            "arguments": {
                str(place): {"many": given.nargs < 0, "default": "required" if given.required else "none"}
                for place, given in enumerate(arguments)
            },
            "flags": {
                spelling: {"takes_a_value": not flag.is_flag, "default": "required" if flag.required else "none"}
                for flag in flags
                for spelling in flag.opts
            },
        }
    return found


def config_keys():
    """Each key of a config by its dotted path, with its default and the types and words that it takes."""
    whole, found = json.loads(subprocess.check_output([sys.executable, "-m", "dopt", "schema"])), {}

    def visit(path, node):
        if "$ref" in node:
            visit(path, whole["$defs"][node["$ref"].rpartition("/")[2]])
        takes = found.setdefault(path, {"takes": []})["takes"]
        words = [*node.get("enum", []), *([node["const"]] if "const" in node else [])]
        takes += [word for word in words or np.ravel(node.get("type", [])).tolist() if word not in takes]
        if "default" in node and not isinstance(node["default"], dict):
            found[path]["default"] = repr(node["default"])
        for choice in node.get("anyOf", []):
            visit(path, choice)
        for key, inner in node.get("properties", {}).items():
            visit(f"{path}.{key}".lstrip("."), inner)
        for inner in (node.get("items"), node.get("additionalProperties")):
            if isinstance(inner, dict):
                visit(f"{path}.*", inner)

    visit("", whole)
    return found


def public_interface():
    return {"python": python_names(), "commands": commands(), "config": config_keys()}


if __name__ == "__main__":
    print(json.dumps(public_interface(), indent=1, sort_keys=True))
