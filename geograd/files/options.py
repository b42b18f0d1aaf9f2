"""How a scan is to be read. Each field is a flag of the command line, and None leaves it to the file."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, fields

import numpy as np

DATA = ("intensities", "line-integrals")


@dataclass(frozen=True)
class Reading:
    dataset: str | None = None
    axes: str | None = None
    horizontal_axis: bool | None = None
    data: str | None = None
    flat: str | None = None
    dark: str | None = None
    air: float | None = None
    crop: str | None = None
    views: str | None = None
    exclude: str | None = None
    shape: str | None = None
    dtype: str | None = None
    header_bytes: int | None = None
    index: int | None = None

    def __post_init__(self) -> None:
        """The values may come from Python, or from a calibration.json that was edited."""
        for field in fields(self):
            value = getattr(self, field.name)
            kind = str(field.type).split()[0]
            is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
            if value is not None and not (is_number if kind == "float" else type(value).__name__ == kind):
                raise ValueError(f"the reading's {field.name} must be a {kind}, not {value!r}")
        if (self.header_bytes or 0) < 0:
            raise ValueError(f"--header-bytes must not be negative, as {self.header_bytes} is")
        if self.data not in (None, *DATA):
            raise ValueError(f"--data must be {' or '.join(DATA)}, not {self.data!r}")


def ranges(flag: str, text: str | None, counts: tuple[int, ...]) -> list[range]:
    """One START:STOP for each count, with commas between them. As in Python, STOP is not included."""
    parts = [":"] * len(counts) if text is None else text.split(",")
    if len(parts) != len(counts):
        raise ValueError(f"{flag} must be {','.join(['START:STOP'] * len(counts))}, not {text!r}")
    return [_range(flag, part, count) for part, count in zip(parts, counts, strict=True)]


def listed(flag: str, text: str | None, count: int) -> np.ndarray:
    """A mask from numbers and ranges with commas between them."""
    mask = np.zeros(count, bool)
    for part in text.split(",") if text else ():
        mask[_range(flag, part, count)] = True
    return mask


def _range(flag: str, text: str, count: int) -> range:
    match = re.fullmatch(r"(-?[0-9]{1,12})?(:)?(?(2)(-?[0-9]{1,12})?)", text.strip())
    if not match or not text.strip():
        raise ValueError(f"{flag} has {text!r}, which is neither a number nor START:STOP")
    start = int(match[1] or 0)
    start += count * (start < 0)
    stop = start + 1 if not match[2] else int(match[3] or count)
    stop += count * (stop < 0)
    if not 0 <= start < stop <= count:
        raise ValueError(f"{flag} has {text!r}, which is empty or does not lie within 0:{count}")
    return range(start, stop)
