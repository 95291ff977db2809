"""A study's page, which its MLflow link opens and its summary shows in a notebook."""

from __future__ import annotations

import base64
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from types import MappingProxyType

from matplotlib.figure import Figure
from optuna import Study

from optuna_de._support.credentials import conceal
from optuna_de.plots import trials
from optuna_de.plots.canvas import as_png
from optuna_de.plots.tracked import front
from optuna_de.samplers.trace import study_records

_MOST_PARAMS, _MOST_OBJECTIVES = 12, 4
_DPI, _SHOWN_DPI = 144, 96  # sharp on a dense screen
_TRACES = {
    "hypervolume": "Hypervolume, to this study's own reference",
    "diversity": "Diversity: the spread of its settings",
    "gini": "Gini index: the inequality of its values",
}
# Styles stand inline, since a style sheet would restyle the notebook around the page.
_PAGE = (
    "font: 13px/1.4 system-ui, sans-serif; color: #111; background: white; max-width: 62rem; "
    "padding: 2px 10px 10px; overflow-wrap: anywhere"
)


def study_page(
    study: Study,
    verdict: str,
    recommended: int | None = None,
    importances: Mapping[str, float] = MappingProxyType({}),
) -> str:
    """HTML that needs no other file and runs no script; not part of the public interface.

    Args:
        verdict: Plain text, whose first line is the heading.
        recommended: The number of the trial to mark.
        importances: Each parameter's share, by which their pictures are ordered.
    """
    count = min(len(study.directions), _MOST_OBJECTIVES)
    objectives = [trials.Objective(study, axis, recommended) for axis in range(count)]
    parts = [_verdict(verdict)]
    if count > 1:
        parts.append(_section("The Pareto front", [_figure(front(study), "")]))
    values = [_figure(trials.values(objective), "") for objective in objectives]
    parts.append(_section("Every trial's value, and the best so far", values))
    for objective in objectives:
        title = f"Each parameter against the {objective.label}; later trials are darker"
        parts.append(_section(title, list(_parameters(objective, importances))))
    if curves := trials.learning_curves(objectives[0]):
        parts.append(_section("Learning curves", [_figure(curves, "")]))
    parts.append(_section("The population over time", list(_traces(study))))
    page = f'<div style="{_PAGE}">\n{"".join(parts)}</div>\n'
    return page.encode("ascii", "xmlcharrefreplace").decode()  # so it needs no character set


def _text(text: str) -> str:
    return escape(conceal(text))


def _verdict(verdict: str) -> str:
    first, *lines = verdict.splitlines() or [""]
    heading = f'<p style="font-size: 15px; font-weight: 600; margin: 4px 0">{_text(first)}</p>\n'
    return heading + "".join(f'<p style="margin: 1px 0">{_text(line)}</p>\n' for line in lines)


def _section(title: str, figures: Sequence[str]) -> str:
    if not figures:
        return ""
    return (
        f'<p style="font-weight: 600; margin: 12px 0 2px">{_text(title)}</p>\n'
        f'<div style="display: flex; flex-wrap: wrap; gap: 4px 8px">\n{"".join(figures)}</div>\n'
    )


def _figure(figure: Figure, caption: str) -> str:
    width = round(figure.get_figwidth() * _SHOWN_DPI)
    source = f"data:image/png;base64,{base64.b64encode(as_png(figure, _DPI)).decode()}"
    return (
        f'<div style="width: {width}px; max-width: 100%"><div>{_text(caption)}</div>'
        f'<img style="width: 100%" alt="{_text(caption or "A chart")}" src="{source}"></div>\n'
    )


def _parameters(objective: trials.Objective, importances: Mapping[str, float]) -> Iterator[str]:
    names = sorted(objective.parameter_names(), key=lambda name: -importances.get(name, 0.0))
    for name in names[:_MOST_PARAMS]:
        share = f" ({importances[name]:.0%} of the variation)" if name in importances else ""
        yield _figure(trials.parameter(objective, name), f"{name}{share}")
    if more := names[_MOST_PARAMS:]:
        yield f"<div>Not shown: {_text(', '.join(more))}.</div>\n"


def _traces(study: Study) -> Iterator[str]:
    # One or two members have the same measures whatever they are.
    records = [r for r in study_records(study) if r.get("population_size", 3) >= 3]
    for metric, caption in _TRACES.items():
        if figure := trials.trace(records, metric):
            yield _figure(figure, caption)
