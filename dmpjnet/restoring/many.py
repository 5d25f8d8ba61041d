"""Restore many files into one folder, shared among processes. A file that fails stops no other."""

import io
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from rich.console import Console

from dmpjnet.errors import DmpjnetError, described, first_line, some
from dmpjnet.formats.video.sniffing import medium_of
from dmpjnet.media import SERIES
from dmpjnet.reports.console import make_console, print_table
from dmpjnet.restoring import receipts
from dmpjnet.restoring.job import Job
from dmpjnet.restoring.settings import Cleaning
from dmpjnet.restoring.targets import alone, check_writable, process_rank
from dmpjnet.storage import remove_drafts
from dmpjnet.workers import Workers, available_cores

RESTORED, CHECKED, SKIPPED, FAILED = "restored", "checked", "skipped", "failed"
_RECORDS = {"flags": ".flags.csv", "events": ".events.csv", "report": ".report.html"}


class Outcome(NamedTuple):
    """What became of one file, in a word and in a line, and all that restoring it printed."""

    result: str
    summary: str
    printed: str = ""


def restore_all(
    sources: Sequence[Path],
    folder: Path,
    checkpoint: str | None,
    settings: Cleaning,
    console: Console,
) -> int:
    """Restore each file to its own name in `folder`. Returns 1 if any failed, and else 0."""
    jobs = _planned(sources, folder, checkpoint, settings)
    rank, world = process_rank()
    mine, outcomes = dict(list(enumerate(jobs))[rank::world]), dict[int, Outcome]()
    # Under torchrun the ranks are the processes, unless --jobs asks for more.
    workers = settings.jobs or (1 if world > 1 else available_cores())
    with alone():
        for index, outcome in _outcomes(mine, workers):
            outcomes[index] = outcome
            if outcome.printed:
                make_console().print(outcome.printed)
    lines = {index: f"{x.result} {x.summary}" for index, x in outcomes.items()}
    if world > 1:
        from dmpjnet.restoring.parallel import lines_of_all

        lines = lines_of_all(lines, len(jobs))
    rows = [[str(job.source), *lines[index].split(" ", 1)] for index, job in enumerate(jobs)]
    print_table(console, ["file", "result", "found"], rows, range(3))
    counts = Counter(result for _, result, _ in rows)
    console.print(", ".join(f"{count:,} {result}" for result, count in counts.items()))
    return int(FAILED in counts)


def _planned(
    sources: Sequence[Path], folder: Path, checkpoint: str | None, settings: Cleaning
) -> list[Job]:
    """A job for each file. What would spoil the whole run is refused here, before any work."""
    settings.refuse(("decisions", "preview"), "Several files are restored at once", "one file")
    names = [source.resolve().name if source.is_dir() else source.name for source in sources]
    counts = Counter(name.casefold() for name in names)  # some disks take a and A for one letter
    if twins := [x for x, name in zip(sources, names, strict=True) if counts[name.casefold()] > 1]:
        raise DmpjnetError(
            f"{some(twins)} would have one name in {folder}. Rename them, or restore them into "
            "different folders."
        )
    if not settings.dry_run:
        if folder.is_file() or any(
            x.absolute().parent.resolve() == folder.resolve() for x in sources
        ):
            raise DmpjnetError(f"{folder} is a file, or holds the inputs. Give -o another folder.")
        check_writable(folder / names[0])
    jobs = []
    for source, name in zip(sources, names, strict=True):
        records: dict[str, Any] = {
            flag: str(Path(place, name + suffix))
            for flag, suffix in _RECORDS.items()
            if (place := getattr(settings, flag))
        }
        jobs.append(Job(source, str(folder / name), checkpoint, replace(settings, **records)))
    return jobs


def _outcomes(jobs: dict[int, Job], workers: int) -> Iterator[tuple[int, Outcome]]:
    """Series go to the workers. Footage goes one by one, as each fills the cores and the memory."""
    waiting, series = dict(jobs), dict[int, Job]()
    for index, job in jobs.items():
        try:
            outcome = _done_before(job)
        except DmpjnetError as error:
            outcome = Outcome(FAILED, str(error), f"error: {error}\n")
        except OSError as error:
            outcome = Outcome(FAILED, described(error))
        if outcome:
            del waiting[index]
            yield index, outcome
        elif job.source.is_file():
            with suppress(DmpjnetError, OSError):  # the job itself will say so
                series |= {index: job} if medium_of(job.source) == SERIES else {}
    if min(workers, len(series)) > 1:
        yield from _in_workers(series, min(workers, len(series)))
        waiting = {index: job for index, job in waiting.items() if index not in series}
    for index, job in waiting.items():
        yield index, _attempt(job)


def _done_before(job: Job) -> Outcome | None:
    """Skip a job whose output is its own. Any other output in its place is refused."""
    target, settings = Path(str(job.output)), job.settings
    there = target.is_file() or (target.is_dir() and any(target.iterdir()))
    if settings.overwrite or settings.dry_run or not (there and job.source.exists()):
        return None
    if doubt := receipts.doubt_about(job):
        # A folder of frames is never replaced.
        remedy = "Choose another -o, or " + ("delete it" if target.is_dir() else "add --overwrite")
        raise DmpjnetError(f"{target} exists already, and {doubt}. {remedy}.")
    return Outcome(SKIPPED, "this input and these flags made its output (see --overwrite)")


def _attempt(job: Job) -> Outcome:
    printed = io.StringIO()
    try:
        with receipts.recording(job):
            summary = job.run(make_console(file=printed))
    except DmpjnetError as error:
        summary = str(error)
    except OSError as error:
        summary = described(error)
    except Exception as error:
        summary = f"{type(error).__name__}: {first_line(error)}. Restore it alone, to see more."
    else:
        return Outcome(CHECKED if job.settings.dry_run else RESTORED, summary, printed.getvalue())
    return Outcome(FAILED, summary, f"error: {summary}\n")


def _in_workers(jobs: dict[int, Job], count: int) -> Iterator[tuple[int, Outcome]]:
    """Each worker loads the model once, and takes file after file."""
    indices = {job.output: index for index, job in jobs.items()}
    # A killed worker cannot clear up, so its scratch files and drafts are removed from here.
    with tempfile.TemporaryDirectory(prefix="dmpjnet-") as scratch, Workers(count) as workers:
        for job, outcome in workers.run(partial(_work, scratch), jobs.values(), _clear_up_after):
            yield indices[job.output], outcome


def _work(scratch: str, job: Job) -> Outcome:
    tempfile.tempdir = scratch
    return _attempt(job._replace(settings=replace(job.settings, jobs=1)))


def _clear_up_after(job: Job, news: str) -> Outcome:
    for name in (job.output, *job.settings.records.values()):
        remove_drafts(Path(str(name)).expanduser())
    return Outcome(FAILED, news)
