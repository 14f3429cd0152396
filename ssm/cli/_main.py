"""The group of commands, and how any of them ends when something goes wrong."""

import atexit
import gc
import logging
import sys
from typing import Any

import click

from ssm.cli._convert import convert
from ssm.cli._demo import demo
from ssm.cli._reproduce import reproduce
from ssm.cli._stdout import checked_stdout
from ssm.cli._track import track
from ssm.core.errors import FilterError


class _CompileNotice(logging.Handler):
    announced = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.announced:
            self.announced = True
            click.echo(
                "\rCompiling the filter. This happens once; later runs start quickly.", err=True
            )


class _Commands(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        with checked_stdout():
            return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        # Importing and compiling make millions of objects that all stay alive.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        logger, notice = logging.getLogger("ssm.compile"), _CompileNotice()
        logger.setLevel(logging.INFO)
        logger.addHandler(notice)
        # An anchor's name may have letters that the terminal's code page lacks.
        if reconfigure := getattr(sys.stdout, "reconfigure", None):
            reconfigure(errors="backslashreplace")
        try:
            result = super().invoke(ctx)
            sys.stdout.flush()
            return result
        except ValueError as error:
            raise click.ClickException(str(error)) from error
        except FilterError as error:
            remedy = "Check the units of the log, or give --sigma and --accel"
            raise click.ClickException(f"the filter failed at {error}. {remedy}.") from error
        except RuntimeError as error:
            if "NUMBA_DISABLE_JIT" not in str(error):
                raise
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            raise click.ClickException("out of memory. Split the log in time.") from error
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(130)
        finally:
            logger.removeHandler(notice)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="robust-ssm")
def main() -> None:
    """Track a target from TDOA, range or satellite readings, even when some of them lie."""


main.add_command(track)
main.add_command(convert)
main.add_command(demo)
main.add_command(reproduce)
