"""The one list of estimators. A new method is a module with an `Estimator`, and a line here."""

from __future__ import annotations

from geograd.calibration.autofocus.autofocus_estimator import Autofocus
from geograd.calibration.consistency.centroids import Centroids
from geograd.calibration.consistency.conjugate_rays import ConjugateRays, Symmetry
from geograd.calibration.consistency.mirrored_ends import MirroredEnds
from geograd.calibration.consistency.row_sums import RowSums
from geograd.calibration.consistency.view_pairs.pairs_estimator import ViewPairs
from geograd.calibration.joint.full.full_estimator import FullJoint
from geograd.calibration.joint.joint_estimator import Joint
from geograd.calibration.overlaps.overlaps_estimator import Overlaps
from geograd.calibration.protocol import Estimator
from geograd.calibration.subset import Subset
from geograd.calibration.tracking.tracking_estimator import PatchTracking

# From cheap to costly, which is the order in which they are asked.
ESTIMATORS: list[Estimator] = [
    Centroids(),
    Symmetry(),
    ConjugateRays(),
    MirroredEnds(),
    RowSums(),
    ViewPairs(),
    Overlaps(),
    PatchTracking(),
    Autofocus(),
    Joint(),
    FullJoint(),
]


def estimators_for(subset: Subset) -> list[Estimator]:
    return [estimator for estimator in ESTIMATORS if subset.known is None or estimator.takes_known_volume]
