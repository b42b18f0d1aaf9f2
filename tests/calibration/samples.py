"""The first sample of a small scan, for the tests of single estimators."""

from geograd.backends import CpuBackend
from geograd.calibration import Request
from geograd.calibration.resources import Resources
from geograd.calibration.sample import Sampler
from geograd.distributed import Pool, Ranks
from geograd.simulation import geometry_error


def sample_of(scan, free=None):
    request = Request.check(scan.stack, scan.nominal, scan.grid, None, free=free or list(scan.truth), effort=1)
    pool = Pool(Ranks(), Resources.share(request, CpuBackend(), Ranks()))
    return Sampler(pool, scan.nominal.shape, 1).take(request.unknowns(), 1)


def error(scan, sample, parameters):
    return geometry_error(sample.unknowns.views(parameters), scan.actual[sample.chosen], scan.phantom)
