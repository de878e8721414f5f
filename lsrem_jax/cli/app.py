"""The `lsrem` application: its subcommands, and how errors become messages and exit statuses."""

import os
import shlex
import subprocess
from collections.abc import Sequence
from typing import Annotated

import typer

from lsrem_jax.cli import comparing, fitting, reading, saved, simulating
from lsrem_jax.cli.messages import plain_warnings, say, show
from lsrem_jax.errors import InputError, UnclearColumnsError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (
    fitting.fit,
    reading.inspect,
    fitting.select,
    comparing.compare,
    saved.forecast,
    simulating.simulate,
    saved.report,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        show(f"lsrem {version('lsrem-jax')}")
        raise typer.Exit


@app.callback()
def _lsrem(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Fit dynamic latent space models to relational events (sender, receiver, time)."""


def run(arguments: Sequence[str]) -> int:
    """Run one command, and give its exit status."""
    try:
        with plain_warnings():
            app(list(arguments), prog_name="lsrem")
    except SystemExit as ending:
        return int(ending.code or 0)
    except UnclearColumnsError as error:
        commands = [_answer(arguments, choice) for choice in error.choices]
        heading = " Likely readings, to copy:" * bool(commands)
        say("\n  ".join([f"Error: {error.question}{heading}", *commands]))
        return 2
    except InputError as error:
        say(f"Error: {error}")
        return 2
    except MemoryError:
        say("Error: Out of memory. Use a longer --interval, or fewer nodes with --busiest.")
        return 1
    return 0


def _answer(arguments: Sequence[str], choice: dict[str, str | int]) -> str:
    """The same command line, with the options added that assign the columns as in `choice`."""
    given = {word.partition("=")[0] for word in arguments}
    added = (
        x for k, name in choice.items() if f"--{k}" not in given for x in (f"--{k}", str(name))
    )
    words = ["lsrem", *arguments, *added]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
