"""The commands ``thin``, ``sample`` and ``reconstruct``, on one file or on many."""

import os
import re
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..io.formats import READABLE, WRITERS, check_writable, suffix_of
from ..io.paths import check_apart, check_output, holds_anything
from ..pipeline.samples.writer import check_name
from ..pipeline.tiles.executors import executor_for
from . import receipts
from .frames import reconstruct_frame, sample_frame, thin_frame
from .terminal import describe, printable, say, show, warnings_on_success


class Frame(NamedTuple):
    """The files of one job."""

    inputs: tuple[Path, ...]
    output: Path


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def _list_files(paths: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
    """Replace each folder among ``paths`` by its visible files with one of ``suffixes``."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        visible = (file for file in path.iterdir() if not file.name.startswith("."))
        found = sorted(
            file for file in visible if suffix_of(file) in suffixes and not file.is_dir()
        )
        if not found:
            raise ValueError(f"{path}: has no files that end in {', '.join(suffixes)}")
        files += found
    return files


def _is_sequence(inputs: list[Path], args: Namespace) -> bool:
    """Tell whether the output is a folder, and refuse several frames for one file."""
    output = Path(args.output)
    if args.output.endswith(("/", os.sep)) or output.is_dir():
        return True
    has_many_inputs = len(inputs) > 1 or inputs[0].is_dir()
    if has_many_inputs and (output.exists() or suffix_of(output) in READABLE):
        raise ValueError(f"{args.output}: the output of several frames must be a folder")
    return bool(has_many_inputs)


def _make_job(frame: Frame, args: Namespace) -> tuple[object, ...]:
    """Return the arguments of a frame's function. Workers have other working folders."""
    paths = [*frame.inputs, frame.output]
    if args.scheduler:
        paths = [path.absolute() for path in paths]
    return *paths, args


def _run_one(function: Callable[..., str], frame: Frame, args: Namespace) -> int:
    """Run a single frame. With ``--memory`` a scheduler gets its tiles, or else all of it."""
    check_output(frame.output, *frame.inputs, force=args.force)
    if args.memory is None and args.scheduler:
        with executor_for(args.scheduler) as executor:
            (summary,) = executor.map(function, [_make_job(frame, args)], 1)
    else:
        with warnings_on_success():
            summary = function(*frame.inputs, frame.output, args, args.scheduler)
    show(printable(summary))
    return 0


def _run_with_receipt(function: Callable[..., str], *job: Any) -> str:
    *inputs, output, args = job
    description = receipts.describe_job(inputs, args)
    summary = function(*job)
    receipts.write_receipt(output, description)
    return summary


def _run_many(function: Callable[..., str], frames: list[Frame], args: Namespace) -> int:
    """Run each frame that is not finished. One that fails is reported, and the others go on."""
    inputs = [path for frame in frames for path in frame.inputs]
    check_apart([frame.output for frame in frames], inputs)
    waiting = [frame for frame in frames if args.force or not receipts.is_finished(*frame, args)]
    for frame in waiting:
        if not args.force and holds_anything(frame.output):
            raise ValueError(
                f"{frame.output}: exists, and is not what these inputs and options gave; "
                "--force replaces the outputs"
            )
    failed = 0
    with executor_for(args.scheduler) as executor:
        Path(args.output).mkdir(parents=True, exist_ok=True)
        jobs = [_make_job(frame, args) for frame in waiting]
        outcomes = executor.attempt(partial(_run_with_receipt, function), jobs, len(jobs), "frames")
        for frame, outcome in zip(waiting, outcomes, strict=True):
            if isinstance(outcome, Exception):
                failed += 1
                source = frame.inputs[0]
                cause = describe(outcome)
                say(f"error: {cause}" if source.name in cause else f"error: {source}: {cause}")
            else:
                show(printable(outcome))
    skipped = len(frames) - len(waiting)
    show(f"{len(waiting) - failed} written, {skipped} skipped as finished, {failed} failed")
    return 1 if failed else 0


def _check_single_output(args: Namespace) -> None:
    if args.format:
        raise ValueError("--format is for a folder; a file's suffix names its format")
    check_writable(Path(args.output))


def _output_in_folder(source: Path, like: Path, args: Namespace) -> Path:
    """Name the output after ``source``, in the format of ``like`` unless another is asked for."""
    suffix = suffix_of(like) if suffix_of(like) in WRITERS else ".ply"
    if args.format:
        suffix = f".{args.format.lstrip('.')}"
    stem = re.sub(r"\.copc$", "", _stem(source), flags=re.I)  # What we write is no COPC.
    output = Path(args.output, stem + suffix)
    check_writable(output)
    return output


def thin(args: Namespace) -> int:
    if not _is_sequence([args.input], args):
        _check_single_output(args)
        check_output(Path(args.output), args.input, force=args.force)
        with warnings_on_success():
            summary = thin_frame(args.input, Path(args.output), args, args.scheduler)
        show(printable(summary))
        return 0
    sources = _list_files([args.input], READABLE)
    frames = [Frame((source,), _output_in_folder(source, source, args)) for source in sources]
    return _run_many(thin_frame, frames, args)


def sample(args: Namespace) -> int:
    output = Path(args.output)
    if not _is_sequence(args.inputs, args):
        check_name(output)
        return _run_one(sample_frame, Frame((args.inputs[0],), output), args)

    sources = _list_files(args.inputs, READABLE)
    frames = [Frame((source,), output / f"{_stem(source)}.ply") for source in sources]
    return _run_many(sample_frame, frames, args)


def reconstruct(args: Namespace) -> int:
    output = Path(args.output)
    sources = _list_files(args.inputs, (".ply",))
    geometries = [args.geometry] * len(sources)
    if args.geometry.is_dir():
        clouds = _list_files([args.geometry], READABLE)
        by_stem = {_stem(path): path for path in clouds}
        geometries = [by_stem.get(_stem(path), args.geometry / path.name) for path in sources]
    if not _is_sequence(args.inputs, args):
        _check_single_output(args)
        return _run_one(reconstruct_frame, Frame((sources[0], geometries[0]), output), args)
    frames = [
        Frame((source, geometry), _output_in_folder(source, geometry, args))
        for source, geometry in zip(sources, geometries, strict=True)
    ]
    return _run_many(reconstruct_frame, frames, args)
