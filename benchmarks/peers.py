"""The peers on the benchmark's workload. Each yields a name, a function, and a factor for its time."""

from functools import partial

import numpy as np


def rtk(volume, projections, proj_geom):
    import itk
    from itk import RTK

    kind, geometry = itk.Image[itk.F, 3], RTK.ThreeDCircularProjectionGeometry.New()
    source, pitch = proj_geom["DistanceOriginSource"], proj_geom["DetectorSpacingX"]
    for angle in np.degrees(proj_geom["ProjectionAngles"]):
        geometry.AddProjection(source, source + proj_geom["DistanceOriginDetector"], float(angle))

    def image(array, spacing):
        result = itk.image_from_array(array)
        result.SetSpacing(spacing)
        result.SetOrigin([-(count - 1) / 2 * step for count, step in zip(array.shape[::-1], spacing, strict=True)])
        return result

    def run(method, target, given):
        job = method.New()
        job.SetInput(0, image(np.zeros_like(target[0]), target[1]))
        job.SetInput(1, image(*given))
        job.SetGeometry(geometry)
        job.Update()

    cube, stack = (volume, [1.0] * 3), (np.ascontiguousarray(projections.swapaxes(0, 1)), [pitch, pitch, 1.0])
    yield "RTK forward", partial(run, RTK.JosephForwardProjectionImageFilter[kind, kind], stack, cube), 1
    yield "RTK adjoint", partial(run, RTK.JosephBackProjectionImageFilter[kind, kind], cube, stack), 1
    yield "RTK FDK", partial(run, RTK.FDKConeBeamReconstructionFilter[kind], cube, stack), 1


def astra_2d(image, sinogram, proj_geom):
    import astra

    operator = astra.OpTomo(astra.create_projector("line_fanflat", proj_geom, astra.create_vol_geom(*image.shape)))
    yield "ASTRA 2D forward", partial(operator.FP, image), 1
    yield "ASTRA 2D adjoint", partial(operator.BP, sinogram), 1


def astra_3d(volume, projections, proj_geom):
    import astra

    if astra.use_cuda():
        operator = astra.OpTomo(astra.create_projector("cuda3d", proj_geom, astra.create_vol_geom(*volume.shape)))
        yield "ASTRA GPU forward", partial(operator.FP, volume), 1
        yield "ASTRA GPU adjoint", partial(operator.BP, projections), 1
        yield "ASTRA GPU FDK", partial(operator.reconstruct, "FDK_CUDA", projections), 1


def diffct(volume, proj_geom):
    """Its PyTorch back end, on one of the views, with the forward pass that its gradient needs."""
    import diffct
    import torch

    count, source = len(proj_geom["ProjectionAngles"]), proj_geom["DistanceOriginSource"]
    poses = diffct.circular_trajectory_3d(count, source, source + proj_geom["DistanceOriginDetector"], device="cpu")

    def run():
        few = [part[2:3].clone().requires_grad_() for part in poses]
        shape = proj_geom["DetectorColCount"], proj_geom["DetectorRowCount"]
        projector = diffct.Projector(
            few, volume.shape, shape, detector_spacing=proj_geom["DetectorSpacingX"], backend="torch"
        )
        projector.project(torch.from_numpy(volume)).sum().backward()

    yield "diffct gradient", run, count
