"""The manual as a site: it builds with no warning, and reads and searches from files with no network."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import click
import pytest

import specklesim
from specklesim.cli import main
from tests.support import ROOT, open_browser

#: docs/commands.md names these as meaning other things in other commands.
BY_COMMAND = {"--size", "--length", "--looks", "--filter", "--output"}


@pytest.mark.slow
def test_the_site_reads_and_searches_offline():
    pytest.importorskip("sphinx", reason="needs the extra `docs`")
    from selenium.webdriver.support.wait import WebDriverWait

    build = subprocess.run(
        [sys.executable, "-m", "sphinx", "-q", "-W", ROOT / "docs", "site"], capture_output=True, text=True
    )
    assert build.returncode == 0, build.stderr
    site = Path("site").absolute()
    for page in site.rglob("*.html"):
        text = page.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', text), page.name
    for sheet in site.rglob("*.css"):
        assert not re.search(r"(url\(|@import )[\"']?(https?:)?//", sheet.read_text(encoding="utf-8")), (
            sheet.name
        )
    api = (site / "api.html").read_text(encoding="utf-8")
    names = [*specklesim.__all__, *(f"stats.{name}" for name in specklesim.stats.__all__)]
    assert [name for name in names if f'id="specklesim.{name}"' not in api] == [
        each for each in names if each in ("stats", "__version__")
    ]
    with open_browser() as browser:
        browser.get((site / "model.html").as_uri())
        assert (
            browser.execute_script("return document.querySelector('mfrac').getBoundingClientRect().height")
            > 25
        )
        browser.get((site / "search.html").as_uri() + "?q=layover")
        WebDriverWait(browser, 30).until(
            lambda _: browser.find_elements("css selector", '.search a[href*="terrain"]')
        )


def test_the_citation_names_this_release():
    assert f"\nversion: {specklesim.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_an_option_takes_the_same_kind_of_value_in_every_command():
    kinds = {}
    for name, command in main.commands.items():
        for option in command.params:
            flag = max(option.opts, key=len)
            if isinstance(option, click.Option) and flag not in BY_COMMAND:
                kind = option.type.name, option.nargs, option.metavar
                assert kinds.setdefault(flag, kind) == kind, (name, flag)
    assert len(kinds) > 40


@pytest.mark.parametrize(
    ("command", "function", "otherwise"),
    [
        ("render", "write_render", {"output"}),
        ("verify", "verify", {"output", "render", "json"}),
        ("fit", "fit", set()),
        ("score", "score", {"json"}),
    ],
)
def test_an_option_is_a_keyword_of_the_same_name(command, function, otherwise):
    flags = {
        max(each.opts, key=len) for each in main.commands[command].params if isinstance(each, click.Option)
    }
    names = {flag.removeprefix("--").replace("-", "_") for flag in flags}
    assert names - set(inspect.signature(getattr(specklesim, function)).parameters) == otherwise
