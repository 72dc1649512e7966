"""A replay from start to end: check, solve, write, report."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from streamdeconv import __version__, formats
from streamdeconv.errors import InputError
from streamdeconv.formats.stored import shape_text
from streamdeconv.model.setup import Setup
from streamdeconv.replay.batch import BatchReplay
from streamdeconv.replay.cluster import open_cluster
from streamdeconv.replay.memory import (
    PROGRAM_BYTES,
    Budget,
    parse_size,
    size_text,
    workers_that_fit,
)
from streamdeconv.replay.observer import Observer, each_warning_once
from streamdeconv.replay.online import OnlineReplay
from streamdeconv.replay.options import ReplayOptions
from streamdeconv.replay.output import as_output, options_of
from streamdeconv.replay.page import write_report
from streamdeconv.replay.solved import Solved
from streamdeconv.replay.source import open_source
from streamdeconv.replay.store import Store, WorkFolder, remove_work
from streamdeconv.replay.survey import Survey
from streamdeconv.replay.timeline import Timeline
from streamdeconv.replay.variants import label, variants
from streamdeconv.report.page import check_page, page_path


def replay(
    path: Path,
    out: Path,
    options: ReplayOptions,
    changes: Mapping[str, Any],
    reading: Mapping[str, Any],
    observer: Observer,
) -> None:
    """Solve the input at `path` into `out`.

    `changes` are settings of `Setup`, laid over the recorded ones. `reading` has `ReadOptions`.
    """
    out = out.expanduser()
    changes = {**{name.replace("-", "_"): None for name in options.unset}, **changes}
    if options.online and options.scheduler:
        raise InputError("--online is one pass in the order of time; leave out --scheduler")
    with each_warning_once(), open_source(path, options, reading, out.parent, observer) as source:
        timeline = Timeline(source, changes, options.online)
        others = variants(timeline, changes, options.compare)
        shape = (len(source), *next(iter(timeline.shapes.values())))
        formats.check_output(out, source.paths, shape)
        page = options.report or (page_path((), out) if options.compare else None)
        if page is not None:
            check_page(page, [*source.paths, out])
        for note in dict.fromkeys([*source.notes, *timeline.notes]):
            observer.note(note)
        job = _Job(options, reading, observer, fitted=page is not None)
        work = out.with_name(f"{out.name}.work")
        with job.solving(timeline, work) as solved:
            output = as_output(timeline, solved, options.events, job.budget, observer)
            observer.note(_summary(timeline, solved))
            formats.write(out, output, source.paths)
            observer.note(f"wrote {out}: rate is {shape_text(shape)}, in {output.unit}")
            if page is not None:
                surveys = [Survey(timeline, solved, job.budget, observer)]
                for other in others:
                    observer.note(f"comparing with {label(other)}")
                    with job.solving(other, out.with_name(f"{out.name}.work2")) as result:
                        surveys.append(Survey(other, result, job.budget, observer, surveys[0]))
                write_report(page, surveys)
                observer.note(f"wrote {page}")


class _Job:
    def __init__(
        self, options: ReplayOptions, reading: Mapping[str, Any], observer: Observer, fitted: bool
    ) -> None:
        self._options, self._reading, self._observer = options, reading, observer
        self._fitted = fitted
        self.budget = Budget.within(options.memory)
        if options.memory and parse_size(options.memory) < PROGRAM_BYTES + self.budget.size:
            observer.note(
                f"the program itself takes up to {size_text(PROGRAM_BYTES)}, so it may exceed"
                f" {options.memory}; data get {size_text(self.budget.size)}"
            )

    @contextmanager
    def solving(self, timeline: Timeline, folder: Path) -> Iterator[Solved]:
        """The results last until the block ends. After a failure, those on disk are kept."""
        scheduler, observer = self._options.scheduler, self._observer
        if timeline.online:
            online = OnlineReplay(timeline, self.budget, self._fitted, self._options.use_skipped)
            on_disk = not self.budget.holds(online.size)
            with self._store(timeline, online, folder, on_disk) as store:
                yield online.solve(store, observer)
            return
        batch = BatchReplay(timeline, self.budget, self._fitted, shared=bool(scheduler))
        on_disk = bool(scheduler) or not self.budget.holds(batch.size)
        with self._store(timeline, batch, folder, on_disk) as store:
            with ExitStack() as stack:
                cluster = None
                if scheduler:
                    most = min(workers_that_fit(batch.chunk_size), len(batch.chunks))
                    cluster = stack.enter_context(open_cluster(scheduler, most))
                    if not all(cluster.client.run(Path.is_dir, folder.absolute()).values()):
                        raise InputError(
                            f"the Dask workers cannot see {folder.absolute()}; put the output in a"
                            " folder that they share, under the same path"
                        )
                    observer.note(f"chunks: {len(batch.chunks)}, Dask workers: {cluster.workers}")
                solved = batch.solve(store, observer, cluster)
            yield solved

    @contextmanager
    def _store(
        self, timeline: Timeline, task: BatchReplay | OnlineReplay, folder: Path, on_disk: bool
    ) -> Iterator[Store]:
        formats.protect_inputs(folder, timeline.source.paths)
        if not on_disk:
            yield Store()
            remove_work(folder)  # of an earlier try with less memory
            return
        work, was_there = WorkFolder(folder, self._key(timeline, task.key)), folder.exists()
        if not work.prepare(task.size):
            why = "; what was there was for another input or other options" if was_there else ""
            self._observer.note(f"working in {folder}, with up to {size_text(task.size)}{why}")
        try:
            yield work
        except BaseException:
            if work.holds_work:
                self._observer.note(f"the work so far is in {folder}; the same command resumes it")
            else:
                remove_work(folder)
            raise
        remove_work(folder)

    def _key(self, timeline: Timeline, more: object) -> str:
        """A hash of all that decides the results."""
        cues = {
            row: [cue.stored() if isinstance(cue, Setup) else cue for cue in each]
            for row, each in timeline.cues.items()
        }
        facts = [__version__, timeline.source.identity(), dict(self._reading), cues]
        text = json.dumps([*facts, timeline.online, self._fitted, more], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()


def _summary(timeline: Timeline, solved: Solved) -> str:
    """The main values that were used, given or not."""
    options, maps = options_of(timeline, solved), next(iter(solved.layers.values())).maps
    parts = [label(timeline)]
    for name, unit in (
        ("indicator", ""),
        ("tau", " s"),
        ("tau_rise", " s"),
        ("lam", ""),
        ("noise", ""),
    ):
        values = maps.get(name, np.empty(0))
        if (found := values[values > 0]).size:
            parts.append(f"{'median ' * (values.size > 1)}{name} {np.median(found):.3g}{unit}")
        elif (value := options.get(name)) is not None:
            parts.append(f"{name} {value if isinstance(value, str) else f'{value:.3g}'}{unit}")
    if delay := options.get("delay_frames"):
        parts.append(f"onset delay {delay} frame{'s' * (delay != 1)}")
    return ", ".join(parts)
