"""The share of a calibration's processor time that would stay on the host beside a GPU, which bounds any GPU's gain.

It needs no GPU. The calibration takes its GPU path on the tests' stand-in for CuPy, with the CPU's kernels, and the
time inside kernels and operations on device arrays is counted apart. CuPy must be installed.
"""

import argparse
import os
import sys
import time
import warnings
from functools import wraps
from pathlib import Path

from accuracy import CASES, trial_of

from geograd.backends import CpuBackend, cuda

sys.path.append(str(Path(__file__).parents[1] / "tests"))


class Clock:
    """Adds up the time inside the functions that it wraps, which may call one another."""

    seconds = 0.0
    depth = 0

    def __call__(self, function):
        @wraps(function)
        def timed(*arguments, **keywords):
            self.depth += 1
            start = time.process_time()
            try:
                return function(*arguments, **keywords)
            finally:
                self.depth -= 1
                self.seconds += 0 if self.depth else time.process_time() - start

        return timed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", default=["interior-jitter"], help=", ".join(CASES))
    os.environ["GEOGRAD_THREADS"] = "1"
    warnings.simplefilter("ignore")
    import fake_gpu

    sys.modules.update(fake_gpu.fake_modules())
    fake_gpu.state.compute = on_device = Clock()
    cpu = CpuBackend()
    cuda.problem = lambda: None
    cuda.CudaBackend.launch = on_device(
        lambda _, *arguments: cpu.launch(*(getattr(each, "host", each) for each in arguments))
    )
    for name in parser.parse_args().names:
        trial = trial_of(name, 0, None)
        on_device.seconds, start = 0, time.process_time()
        result = trial.calibrate(list(trial.truth))
        whole = time.process_time() - start
        assert result.device == "cuda"
        print(f"{name}: {1 - on_device.seconds / whole:.0%} of {whole:.1f} s on the host; {trial.error(result):.3f} px")


if __name__ == "__main__":
    main()
