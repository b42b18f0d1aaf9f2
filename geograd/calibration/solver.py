"""The coarse-to-fine scheme."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field

import numpy as np

from geograd.arrays import to_host
from geograd.backends import Backend
from geograd.calibration import region
from geograd.calibration.exposure import Exposure
from geograd.calibration.joint import JointProblem, Prior, inner
from geograd.calibration.layout import Layout
from geograd.calibration.level import BLUR, Level, ProjectorFactory
from geograd.calibration.motion import Motion, least_motion
from geograd.calibration.schedule import Schedule
from geograd.calibration.uncertainty import Linearization
from geograd.calibration.unknowns import Unknowns
from geograd.calibration.volume_terms import VolumeTerms
from geograd.geometry import Grid
from geograd.projector.splines import BASES

_CORRELATED_NOISE = 4.0  # the residual's pixels are not independent, so each says less than its variance suggests
_SHARED_WIDTH = 0.25  # of the detector: the prior of shared parameters
_PER_VIEW_WIDTH = 0.1  # likewise, for per-view ones until their spread is known
_LEAST_WIDTH = 0.1  # of a level's pixel, so that what a coarser level could not see can still appear
# The most iterations in each round of the first, a middle and the last level, without and with per-view unknowns.
_ROUNDS = {False: ([8, 12], [6, 12], [6, 24]), True: ([8, 10, 15, 20], [10, 25], [8, 45])}
_WINDOW = 6  # iterations over which movement is judged


@dataclass(frozen=True, eq=False)
class KnownVolume:
    coefficients: np.ndarray
    grid: Grid
    degree: int


@dataclass(eq=False)
class Stage:
    """A level with its volume."""

    factor: float
    level: Level
    problem: JointProblem
    point: np.ndarray  # the unknowns, as this level left them
    movement: float = 0.0  # in pixels, over the last iterations
    history: list[float] = field(default_factory=list)  # the relative residual at each iteration

    def relative(self, loss: float) -> float:
        """A loss as the residual's size against the data's."""
        return float(np.sqrt(max(2 * loss, 0) / self.level.weighting.signal))


class Solver:
    def __init__(
        self,
        exposure: Exposure,
        unknowns: Unknowns,
        schedule: Schedule,
        degree: int,
        known: KnownVolume | None,
        backend: Backend,
        projectors: ProjectorFactory,
    ) -> None:
        self.exposure, self.unknowns, self.degree, self.known = exposure, unknowns, degree, known
        self.backend, self.projectors = backend, projectors
        self.point, self.still = np.zeros(unknowns.size), np.zeros(unknowns.size)
        self.motion = Motion(unknowns, unknowns.tangents(self.point))
        self.width = np.full(unknowns.size, _SHARED_WIDTH * schedule.width)
        self.width[unknowns.pose_span] = np.inf
        for members in unknowns.per_view_sets():
            self.width[members] = _PER_VIEW_WIDTH * schedule.width
        self.layout = Layout(exposure, unknowns, schedule, None if known is None else known.grid)

    @property
    def schedule(self) -> Schedule:
        return self.layout.schedule

    def run(self, report: Callable[[float], None]) -> list[Stage]:
        """Refine level by level. `report` gets the share done."""
        stages: list[Stage] = []
        self.layout.follow(self.point)
        factor, last = self.schedule.first_factor, False
        if not self.schedule.every_view:  # the start has left shared parameters within a coarse voxel
            self.layout.carve(factor)
        while True:
            stage = self.stage(factor, None, self.degree, stages[-1] if stages else None)
            share = 1.0 if last else min(self.layout.load(factor), 0.5)
            for done in self._refine(stage, first=not stages, last=last):
                report(share * (0.3 + 0.7 * done))
            self.point = least_motion(self.unknowns, self.point, self.width)
            self.layout.follow(self.point)
            stage.point = self.point
            stages.append(stage)
            if last:
                return stages
            self.layout.carve(factor)
            factor, last = self.layout.next_factor(factor, len(stages))

    def stage(
        self, factor: float, chosen: np.ndarray | None, degree: int, previous: Stage | None = None, margin: float = 0
    ) -> Stage:
        unknowns, backend = self.unknowns, self.backend
        sampling, grid = self.layout.at(factor, chosen, margin)
        level = Level(
            self.exposure.images, unknowns.nominal, unknowns.orbit, sampling, grid, degree, backend, self.projectors
        )
        self.aim(level, self.point)
        if self.known is not None:
            volume = region.blur_onto(
                self.known.coefficients, self.known.grid, self.known.degree, grid, BLUR, BASES[degree]
            )
            problem = JointProblem(level, backend.asarray(volume / max(np.abs(volume).max(), 1e-30)), None)
            self._match_gain(problem)
            return Stage(factor, level, problem, self.point)
        volume = np.zeros(grid.shape, np.float32)
        if previous is not None:
            volume = region.regrid(to_host(previous.problem.volume), previous.level.grid, grid, degree, BASES[degree])
        volume = backend.asarray(volume)
        terms = VolumeTerms(level, volume, self.still, positive=self.exposure.has_air)
        return Stage(factor, level, JointProblem(level, volume, terms), self.point)

    def aim(self, level: Level, point: np.ndarray) -> None:
        level.tangents = self.unknowns.tangents(point).subset(level.sampling.chosen)

    def _match_gain(self, problem: JointProblem) -> None:
        """Scale a known volume to the data, whose unit may be another."""
        level = problem.measurement
        values = level.project(problem.volume, self.still)
        weighted = level.weigh(values)
        if not inner(values, weighted) > 0:
            raise ValueError("volume is empty, or no ray meets it")
        gain = np.sqrt(inner(level.data, level.weigh(level.data)) / inner(values, weighted))
        problem.volume = problem.volume * float(np.copysign(gain, inner(level.data, weighted)))

    def linearize(self, stage: Stage, adapt: bool) -> Linearization:
        level = stage.level
        self.aim(level, self.point)
        if self.known is not None:
            self._match_gain(stage.problem)
        values, jacobian = level.linearize(stage.problem.volume, self.still)
        residual = level.weighting.unexplained(values - level.data)
        if adapt:
            level.weighting.adapt(residual)
        noise = _CORRELATED_NOISE * inner(residual, level.weigh(residual)) / residual.size
        return Linearization(
            residual, jacobian, jacobian.curvature(), Prior(self.point, self.width.copy(), max(noise, 1e-14))
        )

    def starting_residual(self, final: Stage) -> float:
        """The last level's residual with the starting geometry, once the volume has adapted to that."""
        level, problem = final.level, final.problem
        start = np.where(np.isinf(self.width), self.point, 0)
        self.aim(level, start)
        return final.relative(copy(problem).fit_volume(self.still, 6))

    def _refine(self, stage: Stage, first: bool, last: bool) -> Iterator[float]:
        """Rounds of joint descent, each with a new linearization and weights. Yields the share done."""
        rounds = _ROUNDS[self.schedule.every_view][0 if first else 2 if last else 1]
        tolerance = stage.factor * (0.0004 if last else 0.004)
        self._fit_volume(stage, 8 if first else 4)
        for number in range(len(rounds) + 4):
            if not first:
                for members in self.unknowns.per_view_sets():
                    values = self.point[members]
                    spread = values.std() if self.unknowns.has_shared_shift else np.sqrt(np.mean(values**2))
                    self.width[members] = max(1.5 * spread, _LEAST_WIDTH * stage.factor)
            here = self.linearize(stage, adapt=not first or number >= len(rounds) / 2)
            recent: deque[np.ndarray] = deque(maxlen=_WINDOW + 1)
            iterations = rounds[min(number, len(rounds) - 1)]
            for count, (step, loss) in enumerate(stage.problem.fit_both(here.prior, here.curvature, iterations)):
                recent.append(step)
                stage.history.append(stage.relative(loss))
                stage.movement = self.motion.rms(step - recent[0])
                yield min((sum(rounds[:number]) + count) / sum(rounds), 1)
                if count >= _WINDOW and stage.movement < tolerance:
                    break
            self.point = self.point + recent[-1]
            # A long way in one round leaves the linearization, and the weights, out of date.
            if number >= len(rounds) - 1 and self.motion.rms(recent[-1]) < 0.15 * stage.factor:
                break

    def _fit_volume(self, stage: Stage, iterations: int) -> None:
        problem, level, orbit = stage.problem, stage.level, self.unknowns.orbit
        if self.known is None and level.grid.ndim == 3 and self.exposure.edges[int(orbit.across_rows)].any():
            seen = to_host(level.backproject(self.backend.xp.ones_like(level.data), self.still))
            for _ in range(3):  # the outer slices overshoot until their neighbours are filled
                longer = region.extend(to_host(problem.volume), seen, 2 - int(np.argmax(np.abs(orbit.axis))))
                problem.volume = self.backend.asarray(longer)
                problem.fit_volume(self.still, iterations // 2)
        else:
            problem.fit_volume(self.still, iterations)
