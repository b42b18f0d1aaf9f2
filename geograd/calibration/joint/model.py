"""The scan as a joint problem, at any level and geometry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from geograd.arrays import Array, like, to_host
from geograd.calibration.joint.layout import Layout
from geograd.calibration.joint.level import Level
from geograd.calibration.joint.noise import noise_share
from geograd.calibration.joint.problem import JointProblem
from geograd.calibration.joint.sampling import BLUR
from geograd.calibration.joint.support import extend
from geograd.calibration.joint.volume_terms import VolumeTerms
from geograd.calibration.joint.weighting import Weighting
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import KnownVolume
from geograd.calibration.subset import FEWEST_LINES, Subset
from geograd.numerics.linear_algebra import inner
from geograd.projector.resampling import blur_onto, regrid
from geograd.projector.splines import BASES

_EXTENSIONS = 3  # the outer slices overshoot until their neighbours are filled


@dataclass(frozen=True, eq=False)
class JointModel:
    subset: Subset

    @property
    def known(self) -> KnownVolume | None:
        return self.subset.known

    @property
    def unknowns(self) -> Unknowns:
        return self.subset.unknowns

    def layout(self, parameters: np.ndarray) -> Layout:
        known = None if self.known is None else self.known.grid
        return Layout(self.subset, known, parameters, every_view=bool(self.unknowns.per_view_sets()))

    def problem(
        self,
        layout: Layout,
        factor: float,
        chosen: np.ndarray | None = None,
        previous: JointProblem[Level] | None = None,
    ) -> JointProblem[Level]:
        """A level about the layout's geometry, with an empty volume, the `previous` one or the known one."""
        degree = self.subset.degree
        backend = self.subset.pool.local.backend
        sampling, grid = layout.level(factor, chosen)
        images = sampling.resample(self.subset.radiographs.images, backend)
        weighting = Weighting(*images, self.unknowns.orbit.across_rows)
        tangents = self.unknowns.tangents(layout.parameters)
        level = Level(self.unknowns.nominal, tangents, sampling, weighting, grid, degree, self.subset.pool)
        if self.known is not None:
            volume = blur_onto(self.known.coefficients, self.known.grid, self.known.degree, grid, BLUR, BASES[degree])
            volume = backend.asarray(volume / max(np.abs(volume).max(), 1e-30))
            return JointProblem(level, self._matched_to_data(volume, level), None)
        volume = np.zeros(grid.shape, np.float32)
        if previous is not None:
            volume = regrid(to_host(previous.volume), previous.measurement.grid, grid, degree)
        volume = backend.asarray(volume)
        terms = VolumeTerms(level, volume, self.unknowns.zeros(), positive=self.subset.radiographs.has_air)
        return JointProblem(level, volume, terms)

    def about(self, problem: JointProblem[Level], parameters: np.ndarray) -> JointProblem[Level]:
        """`problem` linearized about another geometry."""
        level = problem.measurement.about(self.unknowns.tangents(parameters))
        volume = problem.volume if self.known is None else self._matched_to_data(problem.volume, level)
        return JointProblem(level, volume, problem.terms)

    def fit_volume(self, problem: JointProblem[Level], iterations: int) -> None:
        """With the geometry held, and a long object continued past the detector's ends."""
        level = problem.measurement
        orbit = self.unknowns.orbit
        no_step = self.unknowns.zeros()
        if self.known is not None or level.grid.ndim == 2 or not self.subset.is_long:
            problem.fit_volume(no_step, iterations)
            return
        seen = to_host(level.path_lengths(no_step))
        axis = orbit.array_axis
        for _ in range(_EXTENSIONS):
            longer = extend(to_host(problem.volume), seen, axis)
            if level.data.shape[1 + orbit.across_rows] <= FEWEST_LINES:
                # The overshoot leaves slices that alternate, which the rows do not see but which would hold the roll.
                longer = correlate1d(longer, [0.25, 0.5, 0.25], axis, mode="nearest")
            problem.volume = like(longer, problem.volume)
            problem.fit_volume(no_step, iterations // 2)

    def noise_share(self, level: Level) -> float:
        """The relative residual that noise alone would leave."""
        return noise_share(
            self.subset.radiographs.images, level.sampling, level.weighting, self.subset.pool.local.backend
        )

    def _matched_to_data(self, volume: Array, level: Level) -> Array:
        """A known volume, scaled to the data, whose unit may be another."""
        values = level.project(volume, self.unknowns.zeros())
        weighted = level.weigh(values)
        if not inner(values, weighted) > 0:
            return volume
        gain = np.sqrt(inner(level.data, level.weigh(level.data)) / inner(values, weighted))
        return volume * float(np.copysign(gain, inner(level.data, weighted)))
