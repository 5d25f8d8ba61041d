"""The settings of `restore` and `clean`."""

from dataclasses import dataclass

from dmpjnet.errors import check_name
from dmpjnet.settings import Group, Reading, of_output

TASKS = ("gaps", "faults", "noise")
ACTIONS = ("keep", "mend", "empty")

of_method = Group("what to do")


@dataclass
class Cleaning(Reading):
    """What `restore` does to a file."""

    graph: str | None = of_method(None, "a graph file", metavar="PATH")
    sigma: float | None = of_method(
        None, "the noise's standard deviation (default: estimated); 0 only fills gaps", least=0
    )
    only: list[str] | None = of_method(
        None, f"what to mend, of {','.join(TASKS)} (default: all)", listed=True
    )
    max_gap: int | None = of_method(None, "leave longer gaps empty (default: fill all)", least=0)
    suspects: str = of_method(
        "keep", "what to do with odd readings that may be true", choices=ACTIONS
    )
    decisions: str | None = of_method(
        None, "a file of --events, with its actions edited, to obey", metavar="FILE"
    )
    model: str | None = of_method(None, "MODULE:NAME of the network of a checkpoint")
    regular: bool = of_method(False, "add the rows that are absent from the timestamps")
    dry_run: bool = of_method(False, "print the findings, and write nothing")
    flags: str | None = of_output(None, "write what was done to each cell, as CSV", metavar="FILE")
    events: str | None = of_output(
        None, "write each run that was mended or is suspect, as CSV", metavar="FILE"
    )
    report: str | None = of_output(None, "write a page that shows the work", metavar="FILE.html")
    floats: bool = of_output(False, "let integers become floats (default: round new values)")
    codec: str | None = of_output(
        None, "a video's codec, such as h264, prores or ffv1 (default: its own)", metavar="NAME"
    )
    crf: int | None = of_output(
        None, "a video's compression: higher is smaller (default: no visible loss)", least=0
    )
    allow_loss: bool = of_output(False, "restore footage even if a part of it cannot be kept")
    overwrite: bool = of_output(False, "replace these files if they exist")
    fit: bool = of_method(False, "first train on the file's own readings, to fill its gaps better")
    fit_minutes: float = of_method(5.0, "the most CPU time that --fit takes", above=0, metavar="X")
    strength: float = of_method(
        1.0, "for footage: below 1 does less, above 1 more", least=0, metavar="X"
    )
    preview: bool = of_output(False, "restore a few frames, and write only a before-and-after PNG")
    jobs: int | None = of_method(None, "the cores to use (default: all)", least=1)
    device: str | None = of_method(
        None, "cpu, cuda, cuda:1 or mps (default: a CUDA GPU, else cpu)", metavar="NAME"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for task in self.only or ():
            check_name("word in --only", task, TASKS)

    @property
    def records(self) -> dict[str, str]:
        """The files about the work that are asked for, by their flags."""
        named = {"--flags": self.flags, "--events": self.events, "--report": self.report}
        return {flag: name for flag, name in named.items() if name is not None}

    @property
    def tasks(self) -> set[str]:
        """What is to be mended, of `TASKS`."""
        return set(self.only or (("gaps",) if self.sigma == 0 else TASKS))
