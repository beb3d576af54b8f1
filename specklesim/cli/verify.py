"""`specklesim verify`."""

import sys
from pathlib import Path

import click

from specklesim.cli.console import (
    PATH,
    json_option,
    note,
    print_json,
    print_table,
    seed_option,
    threads_option,
    window_option,
    working,
)


@click.command("verify", short_help="Check that a scene's image has the statistics it claims.")
@click.argument("scene", type=PATH)
@click.option(
    "-o", "--output", type=PATH, metavar="PNG", help="The figure to write.  [default: SCENE-verify.png]"
)
@click.option("--render", type=PATH, metavar="DIR", help="Judge the render in this folder, not a fresh one.")
@seed_option
@window_option
@threads_option
@json_option
def command(
    scene: Path,
    output: Path | None,
    render: Path | None,
    seed: int | None,
    window: tuple[int, int, int, int] | None,
    threads: int | None,
    as_json: bool,
) -> None:
    """Render SCENE and set each region's measured statistics against theory.

    The exit status is 1 if any differs by more than chance allows.
    """
    from specklesim.scene.inputs import scene_files
    from specklesim.scene.loading import load_scene
    from specklesim.scene.rendering import Renderer, settled
    from specklesim.scene.verification.figure import draw_verification
    from specklesim.scene.verification.verifying import verify_renderer
    from specklesim.staging import has_mark, refuse_overwriting, staged_file

    loaded, output = load_scene(scene), output or Path(f"{scene.stem}-verify.png")
    refuse_overwriting([output], scene_files(loaded), has_mark)
    with working("Verifying") as progress:
        result = verify_renderer(Renderer(settled(loaded, window, seed)), render, threads, progress)
    if as_json:
        print_json(result.to_dict())
    else:
        rows = []
        for region in result.regions:
            rows.append([f"{region.name}, {region.pixels:,} pixels", "", "", "", "", region.status])
            for check in region.checks:
                figures = [check.measured, check.theory, check.low, check.high]
                name = f"  {check.name}" + (f": {check.detail}" if check.detail else "")
                rows.append(
                    [name, *("" if each is None else f"{each:.4g}" for each in figures), check.status]
                )
        print_table(["region and statistic", "measured", "theory", "from", "to", "result"], rows)
        counts = [
            sum(region.status == each for region in result.regions)
            for each in ("ok", "mismatch", "too small")
        ]
        sampled = f" Sampled {100 * result.sampled:.2g}% of the scene." * (result.sampled < 1)
        click.echo("Regions: {} agree, {} do not, {} too small to judge in full.".format(*counts) + sampled)
    with staged_file(output) as path:
        draw_verification(result, path)
    note(f"Wrote {output}")
    sys.exit(0 if result.passed else 1)
