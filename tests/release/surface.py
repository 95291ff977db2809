"""Describes the public names and the commands as plain data, and says what would break a caller."""

import inspect
from importlib import import_module

import click

from optuna_de.cli import main

PUBLIC_MODULES = (
    "optuna_de",
    "optuna_de.benchmarks",
    "optuna_de.benchmarks.statistics",
    "optuna_de.core.measures",
    "optuna_de.plots",
    "optuna_de.search",
)


def public_names():
    """The arguments of each public name and of its methods; `None` for what is not called."""
    names = {}
    for module in map(import_module, PUBLIC_MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}:{name}", getattr(module, name)
            names[path] = arguments(value)
            for member in _members(value):
                names[f"{path}.{member}"] = arguments(getattr(value, member))
    return names


def _members(value):
    # A variant's methods are private, and a sampler's are Optuna's.
    if not inspect.isclass(value) or hasattr(value, "propose"):
        return []
    protocols = ("__call__", "__enter__", "__exit__")
    return [
        name
        for name, member in vars(value).items()
        if (inspect.isfunction(member) or isinstance(member, property))
        and (name in protocols or not name.startswith("_"))
    ]


def arguments(value):
    """A signature as it is written, without annotations: `["x", "*", "seed=None"]`."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, dict)):
        return None
    parameters = list(inspect.signature(value).parameters.values())
    words = [str(p.replace(annotation=p.empty)) for p in parameters]
    kinds = [p.kind.name for p in parameters]
    if "KEYWORD_ONLY" in kinds and "VAR_POSITIONAL" not in kinds:
        words.insert(kinds.index("KEYWORD_ONLY"), "*")
    if "POSITIONAL_ONLY" in kinds:
        words.insert(kinds.count("POSITIONAL_ONLY"), "/")
    return words


def broken_arguments(released, current):
    """The arguments for which a call that suited `released` fails or means something else."""
    old, new = _by_name(released), _by_name(current)
    lost = [name for name in old if new.get(name) != old[name]]
    required = [
        name
        for name, (_, default) in new.items()
        if name not in old and default is None and not name.startswith("*")
    ]
    return lost + required


def _by_name(words):
    """Each argument's place and default. Keyword-only arguments have no order."""
    found, is_keyword_only = {}, False
    for index, word in enumerate(words):
        name, _, default = word.partition("=")
        is_keyword_only = is_keyword_only or name.startswith("*")
        if name not in ("*", "/"):
            place = "keyword" if is_keyword_only else (index, "/" in words[index:])
            found[name] = (place, default or None)
    return found


def command_line():
    """Each command's positional arguments and flags, under keys such as `optuna-de tune --seed`."""
    root = click.Context(main, **main.context_settings)
    commands = {
        f"optuna-de {name}": main.get_command(root, name) for name in main.list_commands(root)
    }
    found = {}
    for title, command in {"optuna-de": main, **commands}.items():
        parameters = command.get_params(click.Context(command, root))
        positional = [p for p in parameters if isinstance(p, click.Argument)]
        for parameter in parameters:
            is_positional = parameter in positional
            spellings = (
                [f"<{positional.index(parameter) + 1}>"] if is_positional else parameter.opts
            )
            found |= {f"{title} {spelling}": _described(parameter) for spelling in spellings}
    return found


def _described(parameter):
    info = parameter.to_info_dict()
    kind = "flag" if info.get("is_flag") else parameter.type.name.removesuffix(" range")
    described = {"type": kind, "default": info["default"]}
    described |= {key: True for key in ("required", "multiple") if info[key]}
    if kind == "choice":
        described["choices"] = list(parameter.type.choices)
    return described
