"""The public names and signatures. Lines may be added to api.txt, but never changed or removed."""

import inspect
from pathlib import Path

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


def test_every_function_has_an_example():
    functions = {name: value for name, value in public() if inspect.isfunction(value)}
    assert functions
    assert [name for name, value in functions.items() if ">>>" not in value.__doc__] == []
