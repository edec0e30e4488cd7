"""The commands ``sample`` and ``reconstruct``, on one file or on many."""

import os
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..io.formats import READABLE, WRITERS, check_writable, suffix_of
from ..io.paths import check_apart, check_output
from ..pipeline.samples.writer import check_name, was_made_with
from ..pipeline.tiles.executors import executor_for
from .frames import reconstruct_frame, recorded_settings, sample_frame
from .terminal import describe, printable, say, show, warn

Frame = tuple[Path, ...]  # The inputs, and then the output.


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))]


def _listed(paths: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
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


def _is_sequence(args: Namespace) -> bool:
    to_folder = args.output.endswith(("/", os.sep)) or Path(args.output).is_dir()
    many = len(args.inputs) > 1 or args.inputs[0].is_dir()
    if (
        many
        and not to_folder
        and (Path(args.output).exists() or suffix_of(Path(args.output)) in READABLE)
    ):
        raise ValueError(f"{args.output}: the output of several frames must be a folder")
    return to_folder or many


def _is_newer(frame: Frame) -> bool:
    *inputs, output = frame
    return all(path.is_file() for path in frame) and all(
        output.stat().st_mtime_ns >= path.stat().st_mtime_ns for path in inputs
    )


def _located(frame: Frame, args: Namespace) -> Frame:
    """Workers have other working folders."""
    return tuple(path.absolute() for path in frame) if args.scheduler else frame


def _announce(result: tuple[str, list[str]]) -> None:
    warn(result[1])
    show(printable(result[0]))


def _run_one(function: Callable[..., Any], frame: Frame, args: Namespace) -> int:
    check_output(frame[-1], *frame[:-1])
    if args.scheduler and args.memory is None:
        with executor_for(args.scheduler) as executor:
            _announce(next(executor.map(function, [(*_located(frame, args), args)], 1)))
    else:
        _announce(function(*frame, args, local=False))
    return 0


def _run_many(
    function: Callable[..., Any],
    frames: list[Frame],
    args: Namespace,
    is_done: Callable[[Frame], bool],
) -> int:
    check_apart([frame[-1] for frame in frames], [path for frame in frames for path in frame[:-1]])
    waiting = [frame for frame in frames if args.force or not is_done(frame)]
    failed = 0
    with executor_for(args.scheduler) as executor:
        Path(args.output).mkdir(parents=True, exist_ok=True)
        jobs = [(*_located(frame, args), args) for frame in waiting]
        for frame, outcome in zip(
            waiting, executor.attempt(function, jobs, len(jobs), "frames"), strict=True
        ):
            if isinstance(outcome, Exception):
                cause = describe(outcome)
                failed = failed + 1
                say(f"error: {cause}" if frame[0].name in cause else f"error: {frame[0]}: {cause}")
            else:
                _announce(outcome)
    skipped = len(frames) - len(waiting)
    show(f"{len(waiting) - failed} written, {skipped} skipped as finished, {failed} failed")
    return 1 if failed else 0


def sample(args: Namespace) -> int:
    output = Path(args.output)
    if not _is_sequence(args):
        check_name(output)
        return _run_one(sample_frame, (args.inputs[0], output), args)

    def is_done(frame: Frame) -> bool:
        return _is_newer(frame) and was_made_with(frame[-1], recorded_settings(args))

    frames: list[Frame] = [(p, output / f"{_stem(p)}.ply") for p in _listed(args.inputs, READABLE)]
    return _run_many(sample_frame, frames, args, is_done)


def reconstruct(args: Namespace) -> int:
    output = Path(args.output)
    sources = _listed(args.inputs, (".ply",))
    geometries = [args.geometry] * len(sources)
    if args.geometry.is_dir():
        clouds = _listed([args.geometry], READABLE)
        by_stem = {_stem(path): path for path in clouds}
        geometries = [by_stem.get(_stem(path), args.geometry / path.name) for path in sources]
    if not _is_sequence(args):
        if args.format:
            raise ValueError("--format is for a folder; a file's suffix names its format")
        check_writable(output)
        return _run_one(reconstruct_frame, (sources[0], geometries[0], output), args)
    frames: list[Frame] = []
    for source, geometry in zip(sources, geometries, strict=True):
        own = suffix_of(geometry) if suffix_of(geometry) in WRITERS else ".ply"
        target = output / (_stem(source) + (f".{args.format.lstrip('.')}" if args.format else own))
        check_writable(target)
        frames.append((source, geometry, target))
    return _run_many(reconstruct_frame, frames, args, _is_newer)
