"""The public names and signatures. Lines may be added to api.txt, but never changed or removed."""

import inspect
from pathlib import Path
from typing import Any

import kfjax as kf

MODULES = (kf, kf.models, kf.plot, kf.datasets)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def public():
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def lines():
    results = (kf.Estimate, kf.Fit, kf.Study, kf.Comparison, kf.Difference, kf.Diagnostics)
    results += (kf.InnovationTests, kf.ErrorAnalysis, kf.Gains, kf.RiccatiFlow, kf.SteadyState)
    for name, value in public():
        if not inspect.isclass(value):
            yield f"{name}{signature(value)}"
            continue
        yield name if issubclass(value, results) else f"{name}{signature(value)}"
        fields = getattr(value, "__dataclass_fields__", ())
        for member in sorted({*dir(value), *fields} - set(dir(tuple))):
            if not member.startswith("_"):
                method = getattr(value, member, None)
                yield f"{name}.{member}{signature(method) if inspect.isfunction(method) else ''}"


def test_names_and_signatures_are_pinned():
    assert list(lines()) == (Path(__file__).parent / "api.txt").read_text().splitlines()


def test_every_function_documents_its_arguments_its_result_and_an_example():
    functions = {name: value for name, value in public() if inspect.isfunction(value)}
    assert functions
    for name, function in functions.items():
        wanted = [f"{argument}: " for argument in inspect.signature(function).parameters]
        assert [w for w in (*wanted, "Returns:", ">>>") if w not in function.__doc__] == [], name


def test_public_parameters_have_types_that_tell():
    parameters = [p for _, value in public() for p in inspect.signature(value).parameters.values()]
    vague = [p for p in parameters if p.annotation in (Any, "Any", p.empty)]
    assert len(vague) < 0.02 * len(parameters)
