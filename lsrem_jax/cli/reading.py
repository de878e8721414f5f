"""The options that say how a file is read and binned, and the `inspect` command.

A command takes them in two groups, which `expand_options` spreads into single options:

    @expand_options
    def fit(file: File, reading: ReadingOptions, binning: BinningOptions, dim: int = 2) -> None:
        network = load_network(file, reading, binning)
"""

import dataclasses
import functools
import json
from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lsrem_jax.cli.messages import say
from lsrem_jax.errors import InputError

if TYPE_CHECKING:
    from lsrem_jax.network.network import Network
    from lsrem_jax.reading.events import Events

_COLUMNS, _TIMES, _LAYOUT, _KEEP, _BINS = "Columns", "Times", "File layout", "Selection", "Network"


def _option(panel: str, name: str, metavar: str | None, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_FILE_HELP = (
    "Events or counts: CSV or other text, JSON, Parquet, a workbook, an R, Stata or SPSS file, "
    "a mailbox, GEXF, GraphML, GML or Pajek; it may be compressed."
)
File = Annotated[Path, typer.Argument(metavar="FILE", help=_FILE_HELP, show_default=False)]
Sender = Annotated[
    str | None,
    _option(_COLUMNS, "--sender", "COLUMN", "The senders: a column's name, or its number from 1."),
]
Receiver = Annotated[str | None, _option(_COLUMNS, "--receiver", "COLUMN", "The receivers.")]
Time = Annotated[str | None, _option(_COLUMNS, "--time", "COLUMN", "The times.")]
Weight = Annotated[str | None, _option(_COLUMNS, "--weight", "COLUMN", "The count of each row.")]
Unweighted = Annotated[bool, _option(_COLUMNS, "--unweighted", None, "Count each row once.")]
Receivers = Annotated[
    str | None, _option(_COLUMNS, "--receivers", "A,B,...", "The node columns of a wide table.")
]
Columns = Annotated[
    str | None,
    _option(
        _COLUMNS,
        "--columns",
        "A,B,...",
        "Names for all columns in order, as in time,sender,receiver; _ skips one.",
    ),
]
TwoMode = Annotated[
    bool | None,
    _option(
        _COLUMNS, "--two-mode/--one-mode", None, "Whether senders and receivers differ in kind."
    ),
]
Split = Annotated[
    str | None, _option(_COLUMNS, "--split", "MARK", "What separates several nodes in a cell.")
]
NoSplit = Annotated[bool, _option(_COLUMNS, "--no-split", None, "Read each cell as one node.")]
Cc = Annotated[str | None, _option(_COLUMNS, "--cc", "A,B,...", "Columns of further receivers.")]
Participants = Annotated[
    str | None,
    _option(
        _COLUMNS,
        "--participants",
        "COLUMN",
        "People who took part together; each pair of them gets an event.",
    ),
]
Group = Annotated[
    str | None,
    _option(
        _COLUMNS, "--group", "COLUMN", "Identifies the occasion, if each participant has a row."
    ),
]
Direction = Annotated[
    str | None,
    _option(_COLUMNS, "--direction", "COLUMN", "Says in or out; 'in' rows are reversed."),
]
NoDirection = Annotated[bool, _option(_COLUMNS, "--no-direction", None, "Reverse no row.")]
Until = Annotated[
    str | None,
    _option(
        _COLUMNS,
        "--until",
        "COLUMN",
        "The end times of spells, which then count by their overlap with each interval.",
    ),
]
Where = Annotated[
    str | None, _option(_KEEP, "--where", "COLUMN=A,B", "Keep the rows with one of these values.")
]
AllRows = Annotated[
    bool, _option(_KEEP, "--all-rows", None, "Keep rows that are marked as removals or controls.")
]
FirstYear = Annotated[
    int | None,
    _option(
        _TIMES, "--first-year", "YEAR", "The earliest year that a two-digit year can mean (1940)."
    ),
]
TimeUnit = Annotated[
    str | None,
    _option(
        _TIMES,
        "--time-unit",
        "UNIT",
        "The unit of numeric times: s, ms, min, h, D, Y, excel or none.",
    ),
]
Timezone = Annotated[
    str | None,
    _option(
        _TIMES, "--timezone", "ZONE", "The zone of clock times and days, such as Europe/Zurich."
    ),
]
DateOrder = Annotated[str | None, _option(_TIMES, "--date-order", "ORDER", "dmy, mdy or ymd.")]
TimeFormat = Annotated[
    str | None, _option(_TIMES, "--time-format", "LAYOUT", "Such as '%d/%m/%Y %H:%M'.")
]
Header = Annotated[
    bool | None, _option(_LAYOUT, "--header/--no-header", None, "Whether a row names the columns.")
]
Separator = Annotated[
    str | None, _option(_LAYOUT, "--separator", "MARK", "One character, 'tab' or 'space'.")
]
Decimal = Annotated[str | None, _option(_LAYOUT, "--decimal", "MARK", "'.' or ','.")]
Encoding = Annotated[str | None, _option(_LAYOUT, "--encoding", "NAME", "Such as cp1250.")]
Comment = Annotated[
    str | None, _option(_LAYOUT, "--comment", "MARK", "What comment lines begin with; '' for none.")
]
Skip = Annotated[int, _option(_LAYOUT, "--skip", "LINES", "Lines to skip at the top.")]
Sheet = Annotated[
    str | None, _option(_LAYOUT, "--sheet", "NAME", "A sheet, or a table in an R file.")
]
Start = Annotated[str | None, _option(_KEEP, "--start", "TIME", "Keep events from this time on.")]
End = Annotated[str | None, _option(_KEEP, "--end", "TIME", "Keep events before this time.")]
Busiest = Annotated[
    int | None, _option(_KEEP, "--busiest", "K", "Keep the K nodes with the most events.")
]
Interval = Annotated[
    str | None,
    _option(
        _BINS,
        "--interval",
        "LENGTH",
        "Such as 6h, 7D, 1M or 1Y; a number; or edges with commas. By default, the one that "
        "inspect suggests.",
    ),
]
Undirected = Annotated[bool, _option(_BINS, "--undirected", None, "Add up both directions.")]
Directed = Annotated[
    bool, _option(_BINS, "--directed", None, "Keep directions, even if FILE says it has none.")
]
History = Annotated[
    bool, _option(_BINS, "--history", None, "Let events before --start feed history statistics.")
]
Exposure = Annotated[
    str | None,
    _option(
        _BINS, "--exposure", "TABLE", "A file of exposures by node or dyad, or a column of FILE."
    ),
]
Presence = Annotated[
    Path | None, _option(_BINS, "--presence", "TABLE", "A file with columns node, enter, leave.")
]


@dataclasses.dataclass(frozen=True)
class ReadingOptions:
    """The options of `read_events`, and which events to keep."""

    sender: Sender = None
    receiver: Receiver = None
    time: Time = None
    weight: Weight = None
    unweighted: Unweighted = False
    receivers: Receivers = None
    columns: Columns = None
    time_unit: TimeUnit = None
    timezone: Timezone = None
    date_order: DateOrder = None
    time_format: TimeFormat = None
    header: Header = None
    separator: Separator = None
    decimal: Decimal = None
    encoding: Encoding = None
    comment: Comment = None
    skip: Skip = 0
    sheet: Sheet = None
    start: Start = None
    end: End = None
    busiest: Busiest = None
    two_mode: TwoMode = None
    split: Split = None
    no_split: NoSplit = False
    cc: Cc = None
    where: Where = None
    all_rows: AllRows = False
    first_year: FirstYear = None
    participants: Participants = None
    group: Group = None
    direction: Direction = None
    no_direction: NoDirection = False
    until: Until = None


@dataclasses.dataclass(frozen=True)
class BinningOptions:
    """The options that turn events into a network."""

    interval: Interval = None
    undirected: Undirected = False
    exposure: Exposure = None
    presence: Presence = None
    history: History = False
    directed: Directed = False


def expand_options(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer each field of a command's dataclass parameters as an option of its own."""
    own = signature(command, eval_str=True).parameters
    types: dict[str, Any] = {name: p.annotation for name, p in own.items()}
    groups = {name: types[name] for name in own if dataclasses.is_dataclass(own[name].annotation)}
    members = {name: signature(group).parameters for name, group in groups.items()}
    parameters = [p for name, p in own.items() if name not in groups]
    parameters += [p for fields in members.values() for p in fields.values()]

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{x: values.pop(x) for x in members[name] if x in values})
        command(**values)

    keywords = [p.replace(kind=Parameter.KEYWORD_ONLY) for p in parameters]
    vars(expanded)["__signature__"] = signature(command).replace(parameters=keywords)
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded


def load_events(file: Path, reading: ReadingOptions) -> "Events":
    """Read a file, and print what was read to standard error."""
    events = _read(file, reading)
    say(events.summary())
    return events


def load_network(file: Path, reading: ReadingOptions, binning: BinningOptions) -> "Network":
    """Read and bin a file, and print what was read to standard error."""
    exposure, interval = binning.exposure, binning.interval
    is_table = exposure is not None and (Path(exposure).exists() or bool(Path(exposure).suffix))
    events = _read(file, reading, None if is_table else exposure, binning.history)
    notes = events.notes
    say(events.summary())
    edges = interval.split(",") if interval and "," in interval else None
    if edges is not None and len(edges) < 3:
        raise InputError(f"--interval {interval} is not a length, nor three or more edges.")
    if binning.directed and binning.undirected:
        raise InputError("Give either --directed or --undirected, not both.")
    directed = binning.directed if binning.directed or binning.undirected else None
    network = events.to_network(edges or interval, directed, history=binning.history)
    if is_table:
        network = network.with_exposure(exposure)
    if binning.presence is not None:
        network = network.with_presence(binning.presence)
    if further := [note for note in network.notes if note not in notes]:
        say("\n".join(further))
    return network


@expand_options
def inspect(
    file: File,
    reading: ReadingOptions,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show what is read from a file, and suggest an interval."""
    events = load_events(file, reading)
    facts = events.describe()
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
        return
    for name in ("assumptions", "two_mode", "roles", "first_event"):  # said in words already
        del facts[name]
    facts["directed"] = "yes" if events.directed else "no"
    for name in ("rows_left_out", "nodes_left_out"):
        facts[name] = ", ".join(f"{n:,} ({cause})" for cause, n in facts[name].items()) or 0
    if events.two_mode:
        facts["modes"] = ", ".join(f"{size:,} {name}" for name, size in facts["modes"].items())
    for name, value in facts.items():
        is_size = isinstance(value, int) and name not in ("start", "end", "suggested_interval")
        typer.echo(f"{name.replace('_', ' ').capitalize():<22}{value:{',' if is_size else ''}}")
    if len(events):
        first = events._head(5).to_frame()
        typer.echo("\n" + first.map(_printable).to_string(index=False))


def _read(
    file: Path, reading: ReadingOptions, exposure: str | None = None, history: bool = False
) -> "Events":
    from lsrem_jax.reading.reader import read_events

    options = dataclasses.asdict(reading)
    start, end, busiest = (options.pop(name) for name in ("start", "end", "busiest"))
    switches = {"unweighted": "weight", "no_split": "split", "all_rows": "where"}
    for flag, name in (switches | {"no_direction": "direction"}).items():
        if options.pop(flag):
            if options[name] is not None:
                raise InputError(f"Give either --{name} or --{flag.replace('_', '-')}, not both.")
            options[name] = False
    events = read_events(file, exposure=exposure, **options)
    if start is not None or end is not None:
        # With a history, keep the nodes seen only before the start: their events are part of it.
        events = events._during(start, end) if history else events.between(start, end)
    return events if busiest is None else events.busiest(busiest)


def _printable(value: Any) -> str:
    """Escape control characters, so that text from a file cannot send commands to a terminal."""
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)
