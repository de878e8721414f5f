"""Progress bars on standard error, updated between calls of the compiled loop."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(show: bool, title: str, total: int | None = None) -> Iterator[Callable[..., None]]:
    """Yield `report(done, objective)`, which updates the bar. With a `total`, omit `objective`."""
    if not show:
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TextColumn("{task.description}"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True)) as bar:
        task = bar.add_task("compiling", total=total)

        def report(done: int, objective: float | None = None) -> None:
            text = (
                f"{done} of {total}" if total else f"iteration {done}, objective {objective:,.2f}"
            )
            bar.update(task, completed=done, description=text)

        yield report
        bar.update(task, total=1, completed=1)
