"""`ssm track`."""

from typing import Any

import click

from ssm.cli._live import Outputs, run_live
from ssm.cli._options import (
    parse_point,
    plot_option,
    reading_options,
    side_options,
    take_reading,
    take_sides,
)
from ssm.cli._summary import summary
from ssm.cli._tags import aiding, picture_of, truths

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
@click.argument("measurements", nargs=-1, required=True, metavar="LOG...")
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
@click.option(
    "--every", type=float, metavar="SECONDS", help="A row this often. Default: one an epoch."
)
@click.option("--live", is_flag=True, help="Follow a pipe or a port, and print each epoch at once.")
@click.option("--baud", default=115200, metavar="N", help="Of a serial port. Default: 115200.")
@click.option(
    "--send", metavar="COMMAND", multiple=True, help="Start the device on a port, as with lec."
)
@click.option(
    "--calibrate/--no-calibrate",
    default=True,
    help="Correct offsets, scale and gross mistakes. Default: --calibrate.",
)
@click.option("--imu", metavar="FILE", help="t,ax,ay,az,gx,gy,gz, to aid the track.")
@click.option("--odometry", metavar="FILE", help="t,speed,turn_rate, to aid the track.")
@click.option("--truth", metavar="FILE", help="t,x,y[,z], only to score the track against.")
@click.option(
    "--out",
    metavar="FILE",
    default="-",
    help="The track: CSV, or .jsonl, .tum, .geojson or .gpx. Default: standard output.",
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["csv", "jsonl", "tum", "geojson", "gpx"], case_sensitive=False),
    help="Of the track, whatever --out is called.",
)
@click.option("--faults", metavar="FILE", help="Each anchor's fault probability at each epoch.")
@plot_option
@reading_options
@side_options
def track(
    measurements: tuple[str, ...],
    anchors: str | None,
    update: str,
    out: str,
    form: str | None,
    faults: str | None,
    plot: str | None,
    live: bool,
    **settings: Any,
) -> None:
    """Track each tag of a log, and say which anchors lied.

    LOG is a table, a workbook, a device's serial output, JSON or a ROS bag, or - for standard
    input; with --live, also a serial port. Several files make one log. The track has a row an
    epoch; the summary goes to standard error. To see how a log is understood, use ssm convert.
    """
    from ssm import filters
    from ssm.core.support.outputs import check_outputs
    from ssm.logs import check_destination, read_tags, track_tags, write_tracks

    own, port = take_sides(settings), {name: settings.pop(name) for name in ("baud", "send")}
    truth, aids = settings.pop("truth"), {name: settings.pop(name) for name in ("imu", "odometry")}
    inputs, reading = [*measurements, anchors], take_reading(settings)
    for flag, source in ({"truth": truth} | aids).items():
        if source == "-" and "-" in inputs:
            raise click.UsageError(f"only one file can be standard input; give --{flag} a path.")
        inputs.append(source)
    if out == faults == "-":
        raise click.UsageError("only one file can be standard output; give --faults a path.")
    check_outputs([out, faults, plot], inputs)
    rule = getattr(filters, name)() if (name := UPDATES[update]) else None
    if live:
        whole = {"smooth": settings.pop("smooth"), "truth": truth, "faults": faults} | aids
        for flag in filter(whole.get, whole):
            raise click.UsageError(
                f"--{flag} needs the whole log, so it cannot go with --live. "
                "Keep the log with tee, and track that afterwards."
            )
        outputs = Outputs(out, form, plot)
        run_live(measurements, anchors, outputs, reading | port, settings | {"update": rule})
        return
    if port["send"]:
        raise click.UsageError("--send is for a serial port, which needs --live.")
    logs = read_tags(measurements, anchors, progress=True, **reading)
    several = len(logs) > 1
    pictures = {tag: picture_of(plot, tag) if several else plot for tag in logs if plot}
    check_outputs([out, faults, *pictures.values()], inputs)
    check_destination(logs.values(), out, format=form)
    known = {} if truth is None else truths(truth, logs, reading, own["truth"])
    aids = {
        name: aiding(name, source, logs, reading, own[name])
        for name, source in aids.items()
        if source
    }
    tracks = track_tags(logs, update=rule, progress=True, **settings, **aids)

    given = [name for name, value in settings.items() if value is not None]
    texts = [
        (f"Tag {tag!r}\n" if several else "") + summary(result, known.get(tag), given)
        for tag, result in tracks.items()
    ]
    write_tracks(tracks.values(), out, tagged=several, format=form)
    if faults is not None:
        write_tracks(tracks.values(), faults, faults=True, tagged=several)
    for tag in tracks if plot else ():
        from ssm.cli._picture import save
        from ssm.plot import report

        save(report(tracks[tag], truth=known.get(tag)), pictures[tag])
    click.echo("\n\n".join(texts), err=True)
