"""`ssm track`."""

from typing import Any

import click

from ssm.cli._options import parse_columns, parse_point, plot_option
from ssm.cli._summary import summary

UPDATES = {
    "mixture": None,  # The default of track_log.
    "standard": "StandardUpdate",
    "emorf2": "EMORF2",
    "emorf": "EMORF",
    "gate": "Gate",
    "huber": "Huber",
    "student-t": "StudentT",
    "sor": "SOR",
    "asor": "ASOR",
    "independent-vbkf": "IndependentVBKF",
    "general-vbkf": "GeneralVBKF",
}


@click.command()
@click.argument("measurements")
@click.option("--anchors", metavar="FILE", help="id,x,y[,z]. Default: anchors.csv beside the log.")
@click.option(
    "--kind",
    type=click.Choice(["tdoa", "range", "toa", "pseudorange"], case_sensitive=False),
    help="What the values are. Default: inferred.",
)
@click.option(
    "--update",
    type=click.Choice(list(UPDATES), case_sensitive=False),
    default="mixture",
    metavar="NAME",
    help=f"One of {', '.join(UPDATES)}. Default: mixture.",
)
@click.option(
    "--sigma", type=float, metavar="M", help="One arrival's standard deviation. Default: inferred."
)
@click.option(
    "--accel", type=float, metavar="DENSITY", help="Motion noise, m^2/s^3. Default: inferred."
)
@click.option(
    "--epoch", type=float, metavar="SECONDS", help="Rows this close are a step. Default: inferred."
)
@click.option("--height", type=float, metavar="Z", help="The target's z, if known and constant.")
@click.option("--near", metavar="X,Y[,Z]", callback=parse_point, help="A rough first position.")
@click.option(
    "--bias", default=0.0, metavar="M", help="Estimate a slow bias of about this size an anchor."
)
@click.option("--bias-time", default=100.0, metavar="SECONDS", help="Its lifetime. Default: 100.")
@click.option("--smooth", is_flag=True, help="Use the whole log for every epoch.")
@click.option(
    "--recover/--no-recover", default=True, help="Regain a lost target. Default: --recover."
)
@click.option("--truth", metavar="FILE", help="t,x,y[,z], only to score the track against.")
@click.option("--out", metavar="FILE", default="-", help="The track. Default: standard output.")
@click.option("--faults", metavar="FILE", help="Each anchor's fault probability at each epoch.")
@plot_option
@click.option(
    "--column",
    "columns",
    metavar="NAME=HEADER",
    multiple=True,
    callback=parse_columns,
    help="Say which header holds a column. Repeatable.",
)
@click.option("--encoding", metavar="NAME", help="The code page of files that are not Unicode.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, if in doubt.")
def track(
    measurements: str,
    anchors: str | None,
    kind: str | None,
    update: str,
    truth: str | None,
    out: str,
    faults: str | None,
    plot: str | None,
    **settings: Any,
) -> None:
    """Track the target of a log, and say which anchors lied.

    MEASUREMENTS is a CSV file, or - for standard input, with one reading a row, in seconds and
    metres: t,anchor,value, and for TDOA a reference. The track is CSV too, one row an epoch; the
    summary goes to standard error.
    """
    from ssm import filters
    from ssm.core.support.outputs import check_outputs
    from ssm.logs import read_log, read_truth, track_log

    if truth == "-" and "-" in (measurements, anchors):
        raise click.UsageError("only one file can be standard input; give --truth a path.")
    if out == faults == "-":
        raise click.UsageError("only one file can be standard output; give --faults a path.")
    check_outputs([out, faults, plot], [measurements, anchors, truth])
    spelling = {name: settings.pop(name) for name in ("columns", "encoding", "decimal")}
    log = read_log(measurements, anchors, kind=kind, progress=True, **spelling)
    known = None if truth is None else read_truth(truth, log, **spelling)
    rule = getattr(filters, name)() if (name := UPDATES[update]) else None
    result = track_log(log, update=rule, progress=True, **settings)
    text = summary(result, known, [name for name, value in settings.items() if value is not None])
    result.write(out)
    if faults is not None:
        result.write_faults(faults)
    if plot is not None:
        from ssm.cli._picture import save
        from ssm.plot import report

        save(report(result, truth=known), plot)
    click.echo(text, err=True)
