"""`ssm demo`."""

from pathlib import Path

import click

from ssm.cli._options import plot_option
from ssm.cli._summary import summary


@click.command()
@click.option("--out", metavar="FILE", help="Write the track as CSV.")
@plot_option
@click.option(
    "--save",
    metavar="FOLDER",
    type=click.Path(file_okay=False, path_type=Path),
    help="Write the log, anchors and truth into a new folder, to try with ssm track.",
)
def demo(out: str | None, plot: str | None, save: Path | None) -> None:
    """Track a simulated log with outliers, three ways."""
    from ssm.cli import _example
    from ssm.core.support.outputs import check_outputs
    from ssm.filters import EMORF2, StandardUpdate
    from ssm.logs import track_log

    check_outputs([out, plot], [])
    files = _example.demo_files()
    if save is not None:
        _example.save_files(files, save)
    click.echo(click.wrap_text(_example.STORY) + "\n", err=out == "-")
    log, truth = _example.read_demo(files)
    result = track_log(log)
    rivals = {
        name: track_log(log, update=update, sigma=result.sigma, accel=result.accel)
        for name, update in (("Plain filter", StandardUpdate()), ("EMORF-II", EMORF2()))
    }
    lines = [summary(result, truth), "", f"{'Update':15}{'RMSE':>7}  Rows flagged"]
    for name, track in (rivals | {"Mixture": result}).items():
        flagged = (track.outliers > 0.5).mean()
        lines.append(f"{name:15}{track.score(truth)['rmse']:5.3f} m  {flagged:12.1%}")
    if out is not None:
        result.write(out)
    if plot is not None:
        from ssm.cli import _picture
        from ssm.plot import report

        _picture.save(report(result, truth=truth, label="Mixture", others=rivals), plot)
    lines += ["", f"Drew {plot}." if plot else "For the picture: ssm demo --plot demo.png"]
    click.echo("\n".join(lines), err=out == "-")
