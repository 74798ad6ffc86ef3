"""The public names with their arguments, as plain data."""

import inspect

import qsgmc
from qsgmc import cli


def _arguments(function):
    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value)

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in parameters if p.name != "self"]


def _members(kind):
    """Only what the package defines, since torch's own members change with torch."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("qsgmc")]
    return sorted({name for base in ours for name in vars(base) if not name.startswith("_")})


def describe():
    found = {}
    exports = {m: m.__all__ for m in (qsgmc, qsgmc.constraints, qsgmc.mass, qsgmc.priors, qsgmc.schedules)}
    exports |= {m: ["CollectSamples"] for m in (qsgmc.integrations.lightning, qsgmc.integrations.transformers)}
    exports |= {qsgmc.integrations.pyro: qsgmc.integrations.pyro.__all__}
    for module, names in exports.items():
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _arguments(value) if callable(value) and value is not qsgmc.SamplerWarning else []
            for member in _members(value) if inspect.isclass(value) else ():
                attribute = getattr(value, member)
                found[f"{path}.{member}"] = _arguments(attribute) if callable(attribute) else []
    for action in cli._parser()._subparsers._group_actions[0].choices["prune"]._actions:
        for flag in action.option_strings:
            found[f"qsgmc prune {flag}"] = [[choice, "CHOICE", "None"] for choice in action.choices or ()]
    return found
