"""The sharpness of one band near one geometry: how firmly it holds the views, and how it compares geometries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from geograd.calibration.autofocus.pyramid import AutofocusModel
from geograd.calibration.autofocus.sharpness import Measure, Probe, control_geometry
from geograd.calibration.landmarks import Landmarks
from geograd.geometry import Views
from geograd.geometry.orbit import dot
from geograd.numerics.effect import REGIONS, Effect, regions

# Shares of the sharpness that the control geometry loses:
SHARP = 0.1  # at least, if the angles are right and the object is not round
IN_FOCUS = 0.25  # neither noise nor an outline alone loses as much
_TEST_SHIFT = 0.2  # of a band's pixel, which hardly blurs the other views
_NEAR = 0.5  # of a band's pixel
_LANDMARKS = 4 * REGIONS  # groups of ROIs, small enough for a bent object to move each as a whole


@dataclass(frozen=True, eq=False)
class Objective:
    """A band, with the ROIs and the measure that suit it near `parameters`."""

    model: AutofocusModel
    probe: Probe
    measure: Measure
    parameters: np.ndarray

    @classmethod
    def near(
        cls, model: AutofocusModel, binning: int, parameters: np.ndarray, around: np.ndarray | None = None
    ) -> Objective:
        """`around` is where the sample is expected, for a band that must be cropped."""
        views = model.views(parameters)
        probe = model.survey(model.band(binning, views, around), views, model.roi_count)
        return cls(model, probe, Measure.suited_to(probe.moments(views)), parameters)

    @property
    def binning(self) -> int:
        return self.probe.band.binning

    @cached_property
    def views(self) -> Views:
        return self.model.views(self.parameters)

    @cached_property
    def contrast(self) -> Effect:
        """The gain over the control geometry."""
        return self.gain_over(control_geometry(self.views, self.model.unknowns.orbit, self.probe.band))

    def distance(self, parameters: np.ndarray) -> float:
        return self.model.subset.motion(self.parameters).rms(parameters - self.parameters)

    def is_near(self, parameters: np.ndarray) -> bool:
        """Whether its ROIs and measure suit that geometry too."""
        return self.distance(parameters) < _NEAR * self.binning

    def scores(self, views: Views) -> np.ndarray:
        """Of each ROI."""
        return self.measure.scores(self.probe.moments(views))

    def gain_over(self, views: Views) -> Effect:
        """The share of the sharpness that another geometry would lose. It must have the object in the same place."""
        return Effect.mean((self._own_scores - self.scores(views)) / max(self._own_scores.mean(), 1e-9))

    def gain_over_reversal(self) -> Effect:
        """A cone beam that turns the other way is, up to a mirror image of the object, one whose ends are swapped."""
        orbit = self.model.unknowns.orbit
        forward = np.cross(orbit.axis, orbit.sideways)[:, None]
        depth = dot(self.views.vectors - self.views.is_position * orbit.point, forward)[..., None]
        return self.gain_over(self.views.with_vectors(self.views.vectors - 2 * depth * forward))

    @cached_property
    def curvature(self) -> float:
        """Of the score, per square pixel by which all views move across the axis."""
        return float(self._sideways[1].sum()) / self.binning**2

    @cached_property
    def view_error(self) -> float:
        """Pixels by which the gradient's noise moves one view across the axis. Infinite if nothing is in focus."""
        gradients, curvatures = (part[self.model.usable] for part in self._sideways)
        by_view = curvatures.sum(axis=1)
        if gradients.shape[1] < 2 or not Effect.mean(by_view).exceeds():
            return np.inf
        # A view's true offset adds to each region's gradient in proportion to its curvature. The rest is noise.
        noise = gradients - np.outer(gradients.sum(axis=1), curvatures.sum(axis=0) / by_view.sum())
        return float(self.binning * np.sqrt(np.mean(np.sum(noise**2, axis=1))) / by_view.mean())

    @cached_property
    def bending(self) -> float:
        """Pixels by which the views may wander together, as far as the band has edges in place of grains.

        A slow wave in the views' shifts blurs a grain as much as jitter does, but it only bends an edge.
        """
        azimuth = self.model.unknowns.orbit.azimuth
        moves = np.column_stack([np.ones_like(azimuth), np.sin(azimuth), np.cos(azimuth)])  # of the axis or the object
        wave = np.cos(5 * azimuth)
        wave = _TEST_SHIFT * self.model.usable * (wave - moves @ np.linalg.lstsq(moves, wave, rcond=None)[0])
        shifts = wave[:, None] * self.probe.band.directions
        curvature = np.einsum("vgi,vi->", self._gradients_after(shifts) - self._derivatives[0], shifts)
        of_grains = wave @ wave * self._sideways[1].sum(axis=1)[self.model.usable].mean()
        # A few grains among the edges are enough, so the error grows slowly at first.
        return self.binning * float(np.clip(1 - curvature / max(of_grains, 1e-300), 0, 1)) ** 2

    @property
    def unevenness(self) -> float:
        """How much firmer some views may be held than others, as a variance against the squared mean.

        A flat face holds only the views that graze it, and grains hold all alike. A small scan is too noisy to show
        which it has, so the standard error is added.
        """
        curvatures = self._sideways[1][self.model.usable]
        # The two halves of the regions have their own noise, which drops out of their covariance.
        even, odd = curvatures[:, ::2].sum(axis=1), curvatures[:, 1::2].sum(axis=1)
        variance = Effect.mean((even - even.mean()) * (odd - odd.mean()) / max(even.mean() * odd.mean(), 1e-300))
        return max(variance.size, 0) + variance.error

    @property
    def is_in_focus(self) -> bool:
        return self.contrast.exceeds(IN_FOCUS)

    @cached_property
    def landmarks(self) -> Landmarks:
        """The ROIs in groups, with the score scaled to a log-likelihood."""
        gradients, measured = self._derivatives
        count, groups, _ = gradients.shape
        # An edge holds only the views that graze it, so the Hessians are smoothed over few angles.
        order = np.argsort(self.model.unknowns.orbit.azimuth)
        smoothed = uniform_filter1d(measured[order], 2 * max(count // REGIONS // 2, 2), axis=0)[np.argsort(order)]
        sizes, axes = np.linalg.eigh((smoothed + smoothed.swapaxes(2, 3)) / 2)
        sizes = np.maximum(sizes, 0) * self.model.usable[:, None, None]
        sizes *= max(np.trace(measured, axis1=2, axis2=3).sum(), 0) / max(sizes.sum(), 1e-300)
        hessians = (axes * sizes[:, :, None]) @ axes.swapaxes(2, 3)
        scale = np.count_nonzero(self.model.usable) / (self.curvature * self.view_error**2)
        rois = self.probe.rois
        ends = np.arange(1, groups) * len(rois) // groups
        positions = np.array([part.mean(axis=0) for part in np.split(rois.centres, ends)])
        views, sighted = np.indices((count, groups)).reshape(2, -1)
        derivatives = scale * gradients.reshape(-1, 2), scale * hessians.reshape(-1, 2, 2)
        return Landmarks(positions, regions(groups), views, sighted, *derivatives, self.probe.band.detector)

    @cached_property
    def _own_scores(self) -> np.ndarray:
        return self.scores(self.views)

    @cached_property
    def _derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Of minus the score, in each view's shift and by group of ROIs: (views, groups, 2), and (views, groups, 2, 2).

        The second ones come from shifting all views at random, and seeing how the first ones change.
        """
        band = self.probe.band
        has_room = np.array([band.flat_cols, len(band.layout.rows)]) > 1
        # Neighbouring views take the two diagonals in turn, so that any few of them show both directions.
        diagonals = (-1.0) ** np.outer(np.argsort(np.argsort(self.model.unknowns.orbit.azimuth)), (0, 1))
        signs = np.random.default_rng(0).choice([-1, 1], (len(self.views), 1)) * diagonals * has_room
        shift = _TEST_SHIFT / np.sqrt(has_room.sum())
        here = self._gradients_after(0 * signs) * has_room
        return here, np.einsum("vgi,vj->vgij", self._gradients_after(shift * signs) * has_room - here, signs / shift)

    def _gradients_after(self, shifts: np.ndarray) -> np.ndarray:
        """Once each view is shifted by these (views, 2) pixels of the band."""
        matrices = self.probe.matrices(self.views)
        depths = matrices[:, 2]
        matrices[:, :2] += shifts[:, :, None] * depths[:, None]
        gradient = self.measure.with_gradient(self.probe, matrices, min(_LANDMARKS, len(self.probe.rois)))[1]
        return -np.einsum("vgij,vj->vgi", gradient[:, :, :2], depths)

    @cached_property
    def _sideways(self) -> tuple[np.ndarray, np.ndarray]:
        """(views, regions) first and second derivatives in a shift across the axis."""
        gradients, hessians = self._derivatives
        directions = self.probe.band.directions
        groups = regions(gradients.shape[1])
        members = groups[:, None] == np.unique(groups)
        first = np.einsum("vgi,vi->vg", gradients, directions)
        return first @ members, np.einsum("vgij,vi,vj->vg", hessians, directions, directions) @ members
