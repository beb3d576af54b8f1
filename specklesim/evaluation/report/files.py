"""A benchmark's files: CSV, JSON, LaTeX and one self-contained page."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from specklesim.base.text import csv_writer, to_json
from specklesim.evaluation.measures import entry_of
from specklesim.evaluation.ranking.results import Results
from specklesim.evaluation.ranking.summary import Row
from specklesim.evaluation.report import plots, tables
from specklesim.evaluation.report.latex import latex
from specklesim.evaluation.report.thumbnails import RATIO_RANGE

FILES = ("report.html", "results.csv", "results.json", "results.tex")
#: A page that is larger than this many bytes is slow to open, and too large to mail.
_MAX_PAGE = 7_500_000

#: By scene and filter, what `pictures` gave.
Gallery = dict[str, dict[str, Any]]


def html(results: Results, gallery: Gallery) -> str:
    """Build the HTML report. Sections for single scenes are added for as long as the page has room."""
    import jinja2

    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.globals.update(results=results, tables=tables, plots=plots, entry_of=entry_of)
    used = dict.fromkeys(row.measure.partition(":")[0] for row in results.rows)

    def page(sections: dict[str, str]) -> str:
        template = environment.get_template("report.html")
        return template.render(sections=sections, measures=used, settings=to_json(results.settings))

    room = _MAX_PAGE - len(page({}).encode())
    sections = {}
    for scene in results.summary:
        section = environment.get_template("scene.html").render(
            scene=scene, shown=gallery[scene], ratio_range=RATIO_RANGE
        )
        room -= len(section.encode())
        if room < 0:
            break
        sections[scene] = section
    return page(sections)


def _document(results: Results) -> dict[str, Any]:
    failures = [
        {"scene": scene, "filter": name, "reason": why} for (scene, name), why in results.failures.items()
    ]
    summary = [
        {"scene": scene, "filter": name, "measure": measure, **vars(estimate)}
        for scene, by_measure in results.summary.items()
        for measure, estimates in by_measure.items()
        for name, estimate in estimates.items()
    ]
    return {
        "settings": results.settings,
        "leaderboard": list(map(asdict, results.leaderboard)),
        "command": results.command,
        "failures": failures,
        "skipped": [{"scene": scene, "filter": name} for scene, name in results.skipped],
        "summary": summary,
    }


def write_reports(results: Results, gallery: Gallery, folder: Path) -> None:
    with csv_writer(folder / "results.csv", Row._fields) as write:
        write(results.rows)
    (folder / "results.json").write_text(to_json(_document(results)), encoding="utf-8")
    (folder / "results.tex").write_text(latex(results), encoding="utf-8")
    (folder / "report.html").write_text(html(results, gallery), encoding="utf-8")
