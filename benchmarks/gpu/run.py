"""Builds geograd, and runs all that needs a real GPU, from the most important part to the least.

Each part is a process of its own, so that the rest go on if it fails or hangs. The report is written as they run.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
WHOLE_RUN = 535  # seconds, which leave a few of nine minutes for clearing up
REHEARSAL_SLOWNESS = 8  # hostcuda compiles with g++, and runs a GPU's threads one after another


@dataclass(frozen=True)
class Part:
    name: str
    title: str
    seconds: float  # it also gets what earlier parts have left over
    arguments: list  # for Python
    is_measurement: bool = False  # if so it prints Markdown, and starts with no compiled kernels
    when_small: tuple = ()  # further arguments, for a rehearsal


def measurement(name, title, seconds, script, *arguments):
    return Part(name, title, seconds, [HERE / script, *arguments], is_measurement=True, when_small=("--small",))


def experiment(name, title, arguments, when_small):
    script = ROOT / "examples" / f"{name.replace('-', '_')}.py"
    return Part(name, title, 0, [script, *arguments.split()], when_small=tuple(when_small.split()))


PYTEST = ["-P", "-m", "pytest", "-q", "-m", "gpu", "--maxprocesses", "8", "--tb", "short", "-p", "no:cacheprovider"]
PARTS = [
    Part("check", "geograd check", 35, ["-P", "-m", "geograd", "check", "--device", "cuda"]),
    Part("tests", "The tests marked gpu", 100, [*PYTEST, ROOT / "tests"]),
    Part("sanitizer", "compute-sanitizer on every kernel", 45, [HERE / "sanitizer.py"]),
    measurement("kernels", "Forward, adjoint and gradient", 35, "ray_kernels.py", "geograd"),
    measurement("astra", "The same in ASTRA", 10, "ray_kernels.py", "astra"),
    measurement("diffct", "The same in diffct", 25, "ray_kernels.py", "diffct"),
    measurement("fdk", "FDK", 55, "whole_scans.py", "fdk"),
    measurement("shared", "Calibrating the axis and the roll", 55, "whole_scans.py", "shared"),
    measurement("per-view", "Calibrating a shift for each view", 80, "whole_scans.py", "per-view"),
    measurement("tutorial", "The tutorial's recipe for ASTRA's FDK_CUDA", 20, "tutorial.py"),
]
# These run only if they are named, since one may need all of the time.
EXPERIMENTS = [
    experiment("paper-jitter", "The paper's jitter, at its size", "--size 512 --jitters 5", "--size 12 --jitters 1"),
    experiment("paper-splines", "Its voxels against splines", "--size 500 --slices 500", "--size 14 --slices 2"),
    experiment("paper-pet", "Its PET ring", "--size 128", "--size 24 --lines 5000"),
]


def build(site):
    flags = ["--quiet", "--no-index", "--no-deps", "--no-build-isolation", "--target", site]
    return Part(
        "build", "The build", WHOLE_RUN - sum(part.seconds for part in PARTS), ["-m", "pip", "install", *flags, ROOT]
    )


class Report:
    def __init__(self, path):
        path.parent.mkdir(parents=True, exist_ok=True)
        self.path = path
        path.write_text("")

    def add(self, text):
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            print(text, file=file)


def run(part, seconds, folder, is_small, report):
    """How it ended, in words."""
    paths = filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")])
    settings = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1", "PYTHONIOENCODING": "utf-8"}
    settings["CUPY_CACHE_DIR"] = str(folder / (f"kernels-{part.name}" if part.is_measurement else "kernels"))
    settings["CUDA_CACHE_PATH"] = settings["CUPY_CACHE_DIR"] + "-driver"
    arguments = [*part.arguments, *part.when_small] if is_small else part.arguments
    errors = folder / "errors"
    with errors.open("w") as file:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            stderr=file,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
        )

    def stop():
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    start, timer = time.monotonic(), threading.Timer(seconds, stop)
    timer.start()
    try:
        for line in process.stdout:
            report.add(line.rstrip() if part.is_measurement else f"    {line}".rstrip())
        status = process.wait()
    finally:
        timer.cancel()
        stop()
    if lines := errors.read_text("utf-8", "replace").splitlines()[-40:]:
        report.add("\nOn standard error:\n\n" + "\n".join(f"    {line}" for line in lines))
    if status and time.monotonic() - start >= seconds:
        return "FAILED: out of time"
    return f"FAILED with status {status}" if status else "done"


def parse():
    parser = argparse.ArgumentParser(
        prog=".ci/gpu",
        description=__doc__,
        epilog="parts:\n" + "\n".join(f"  {part.name:16}{part.title}" for part in PARTS + EXPERIMENTS),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="PART", help="default: all but the paper's. The build always runs")
    parser.add_argument("--seconds", type=float, default=WHOLE_RUN, help=f"for all parts; default: {WHOLE_RUN}")
    parser.add_argument("--small", action="store_true", help="rehearse on tiny scans, with longer time limits")
    parser.add_argument(
        "--report", type=Path, default=ROOT / "build/gpu-report.md", help="default: build/gpu-report.md"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - {part.name for part in PARTS + EXPERIMENTS}:
        parser.error(f"there is no part named {', '.join(sorted(unknown))}")
    return options


def run_all(parts, folder, is_small, whole_run, report):
    """Whether all went well."""
    slowness = REHEARSAL_SLOWNESS if is_small else 1
    deadline = time.monotonic() + slowness * whole_run
    summary = []
    for number, part in enumerate(parts):
        report.add(f"\n## {part.title}\n")
        start = time.monotonic()
        # Nothing works without the build, so it may use the others' time, and the last parts then lose theirs.
        reserved = slowness * sum(later.seconds for later in parts[number + 1 :]) if number else 0
        seconds = min(max(deadline - start - reserved, slowness * part.seconds), deadline - start)
        outcome = run(part, seconds, folder, is_small, report) if seconds > 0 else "FAILED: no time was left"
        summary.append((part.name, outcome, f"{time.monotonic() - start:.0f}"))
        report.add(f"\n**{outcome}**")
    report.add("\n## Summary\n\n| Part | Outcome | Seconds |\n|---|---|---|")
    for row in summary:
        report.add(f"| {' | '.join(row)} |")
    return all(outcome == "done" for _, outcome, _ in summary)


def main():
    options = parse()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the running part is stopped too
    report = Report(options.report)
    report.add(f"# geograd on a GPU, {time.strftime('%Y-%m-%d')}")
    if options.small:
        report.add("\nThis is a rehearsal, and its times mean nothing.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        chosen = [part for part in PARTS + EXPERIMENTS if part.name in options.names] or PARTS
        return 0 if run_all([build(folder / "site"), *chosen], folder, options.small, options.seconds, report) else 1


if __name__ == "__main__":
    sys.exit(main())
