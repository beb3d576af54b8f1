"""The `verify` command, which sets a render's statistics against theory."""

import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import click

from specklesim.cli.console import (
    PATH,
    json_option,
    note,
    print_json,
    print_table,
    seed_option,
    speckle_seed_option,
    threads_option,
    window_option,
    working,
)

if TYPE_CHECKING:
    from specklesim.verification.verifying import Verification


def _print_result(result: "Verification") -> None:
    rows = []
    for region in result.regions:
        rows.append([f"{region.name}, {region.pixels:,} pixels", "", "", "", "", region.status])
        for check in region.checks:
            if check.detail:
                name = f"{check.name}: {check.detail}"
            else:
                name = check.name
            figures = [check.measured, check.theory, check.low, check.high]
            cells = ["" if each is None else f"{each:.4g}" for each in figures]
            rows.append([f"  {name}", *cells, check.status])
    print_table(["region and statistic", "measured", "theory", "from", "to", "result"], rows)
    count = Counter(region.status for region in result.regions)
    summary = f"Regions: {count['ok']} agree, {count['mismatch']} do not, {count['too small']} too small to judge in full."
    if result.sampled < 1:
        summary += f" Sampled {100 * result.sampled:.2g}% of the scene."
    click.echo(summary)


@click.command("verify", short_help="Check that a scene's image has the statistics it claims.")
@click.argument("scene", type=PATH)
@click.option(
    "-o", "--output", type=PATH, metavar="PNG", help="The figure to write.  [default: SCENE-verify.png]"
)
@click.option("--render", type=PATH, metavar="DIR", help="Judge the render in this folder, not a fresh one.")
@seed_option
@speckle_seed_option
@window_option
@threads_option
@json_option
def command(
    scene: Path,
    output: Path | None,
    render: Path | None,
    seed: int | None,
    speckle_seed: int | None,
    window: tuple[int, int, int, int] | None,
    threads: int | None,
    as_json: bool,
) -> None:
    """Render SCENE and set each region's measured statistics against theory.

    The exit status is 1 if any differs by more than chance allows.
    """
    from specklesim.base.figures import is_own_figure
    from specklesim.base.staging import Destination
    from specklesim.output.preview import PREVIEW
    from specklesim.scene.loading import load_scene
    from specklesim.scene.saving import scene_files
    from specklesim.verification.stored_render import render_files
    from specklesim.verification.verifying import draw_verification, renderer_for, verify_renderer

    loaded = load_scene(scene)
    output = output or Path(f"{scene.stem}-verify.png")
    inputs = scene_files(loaded)
    if render:
        inputs += render_files(render)
    # A render's preview is a figure of ours too, but not this command's.
    earlier = [output] if output.name != PREVIEW else []
    destination = Destination(output.parent, None, inputs, lambda: filter(is_own_figure, earlier))
    destination.check([output.name])
    with working("Verifying") as progress:
        result = verify_renderer(
            renderer_for(loaded, render, window, seed, speckle_seed), render, threads, progress
        )
    if as_json:
        print_json(result.to_dict())
    else:
        _print_result(result)
    with destination.staged() as stage:
        draw_verification(result, stage / output.name)
    note(f"Wrote {output}")
    sys.exit(0 if result.passed else 1)
