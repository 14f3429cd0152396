"""`ssm reproduce`."""

import importlib.util
from pathlib import Path

import click


@click.command()
@click.option(
    "--runs",
    type=click.IntRange(1, 1_000_000),
    default=100,
    show_default=True,
    metavar="N",
    help="Simulated runs behind each box.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="reproduction",
    show_default=True,
    metavar="FOLDER",
    help="Where to write the pictures and CSV files.",
)
def reproduce(runs: int, out: Path) -> None:
    """Repeat the EMORF-II paper's experiments.

    Draws its figures 2, 3 and 4 and the supplement's three variations as box plots, with the
    mixture update beside the paper's methods, and writes the numbers as CSV.
    """
    from ssm import study

    if not (drawn := importlib.util.find_spec("matplotlib")):
        click.echo(
            "matplotlib is not installed, so only the CSV files will be written. "
            "For the pictures: pip install matplotlib",
            err=True,
        )
    try:
        summary = study.reproduce(out, runs=runs)
    except OSError as error:
        raise click.ClickException(
            f"cannot write to {out}: {error.strerror or error}; choose another folder with --out"
        ) from error
    figure = summary[summary["figure"] == "figure2"]
    medians = figure.pivot(index="filter", columns="contamination", values="median")
    click.echo(f"Figure 2: median RMSE of {runs} runs")
    medians = medians.reindex(figure["filter"].unique()).rename_axis(index=None)
    click.echo(medians.to_string(float_format="{:.2f}".format))
    if summary["failed"].any():
        click.echo("Some runs failed: summary.csv counts them, and runs.csv says why.", err=True)
    pictures = [f"{name}.png" for name in summary["figure"].unique() if drawn]
    click.echo(f"Wrote {', '.join(['summary.csv', 'runs.csv', *pictures])} in {out}")
