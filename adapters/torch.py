"""Projection as PyTorch operations, differentiable in the volume and in the geometry.

CPU tensors go to the CPU kernels, and CUDA tensors to CuPy, both without a copy.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from geograd.adapters import astra
from geograd.adapters.astra.conventions import AstraDict
from geograd.adapters.manual import with_shared_text
from geograd.arrays import Array, to_host
from geograd.geometry import Grid
from geograd.optional import require
from geograd.projector import rays as tracer

try:
    import torch
except ImportError:
    require("torch", "geograd.adapters.torch")

__all__ = ["project", "project_views"]


@with_shared_text
def project(
    volume: torch.Tensor,
    intercepts: torch.Tensor,
    directions: torch.Tensor,
    *,
    basis: str = "voxel",
    grid: Grid | None = None,
) -> torch.Tensor:
    """Integrate a volume along any rays, as `geograd.project` does, with first derivatives in all three tensors.

    Parameters
    ----------
    volume : Tensor, shape (z, y, x) or (y, x)
        The coefficients of `basis`. The work is done on its device, in float32 even if it is float64.
    intercepts, directions : Tensor, shape (..., 3), or (..., 2) for an image
        A point on each infinite line, and its direction at any length, as (x, y, z). They broadcast together.
    $basis
    grid : geograd.Grid, optional
        Where the voxels lie. By default they are of size one, and centred on the origin.

    Returns
    -------
    Tensor, shape (...)
        Value times length, of the volume's dtype and on its device.

    Raises
    ------
    $torch_raises

    Examples
    --------
    >>> import torch
    >>> from geograd.adapters.torch import project
    >>> ramp = torch.arange(4.0).repeat(4, 1)  # rises by 1 per voxel along x
    >>> intercept = torch.zeros(2, requires_grad=True)
    >>> project(ramp, intercept, torch.tensor([0.0, 1.0]), basis="linear").backward()
    >>> round(intercept.grad[0].item(), 3)
    4.0
    """
    _check(volume=volume, intercepts=intercepts, directions=directions)
    return _ProjectRays.apply(volume, intercepts.to(volume.device), directions.to(volume.device), basis, grid)


@with_shared_text
def project_views(
    volume: torch.Tensor, vectors: torch.Tensor, proj_geom: AstraDict, vol_geom: AstraDict, *, basis: str = "voxel"
) -> torch.Tensor:
    """Project whole views, as the ASTRA adapter does, with first derivatives in the volume and the vectors.

    Parameters
    ----------
    volume : Tensor, shape (z, y, x), or (y, x) with y falling in 2D
        The coefficients of `basis`. The work is done on its device, in float32 even if it is float64.
    vectors : Tensor, shape (views, 12), (views, 6) in 2D, or (views, 13) for a curved detector
        They replace the `Vectors` of `proj_geom`. For a subset of the views, pass a subset of the vectors.
    proj_geom, vol_geom : dict
        ASTRA's, with `proj_geom` of a ``*_vec`` type. For TIGRE, convert with its adapter's `to_astra`.
    $basis

    Returns
    -------
    Tensor, shape (rows, views, columns), or (views, columns) in 2D
        Value times length, of the volume's dtype and on its device.

    Raises
    ------
    $torch_raises

    Examples
    --------
    >>> import torch
    >>> from geograd.adapters.torch import project_views
    >>> from geograd.simulation import circular_geometry
    >>> proj_geom, vol_geom = circular_geometry(10, 4, 8)
    >>> vectors = torch.tensor(proj_geom["Vectors"], requires_grad=True)
    >>> projections = project_views(torch.ones(4, 8, 8), vectors, proj_geom, vol_geom, basis="quadratic")
    >>> projections.square().sum().backward()
    >>> tuple(projections.shape), tuple(vectors.grad.shape)
    ((4, 10, 8), (10, 12))
    """
    _check(volume=volume, vectors=vectors)
    if not str(proj_geom.get("type")).endswith("_vec"):
        raise ValueError(f"proj_geom must be of a *_vec type, not {proj_geom.get('type')!r}; see astra.geom_2vec")
    return _ProjectViews.apply(volume, vectors, proj_geom, vol_geom, basis)


class _ProjectRays(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        volume: torch.Tensor,
        intercepts: torch.Tensor,
        directions: torch.Tensor,
        basis: str,
        grid: Grid | None,
    ) -> torch.Tensor:
        with _beside(volume) as device:
            arrays = map(_array, (volume, intercepts, directions))
            options = {"basis": basis, "device": device}
            if any(ctx.needs_input_grad[1:3]):  # the derivatives come in the same pass, and are small
                values, *derivatives = map(_tensor, tracer.ray_gradients(*arrays, grid=grid, **options))
            else:
                values = _tensor(tracer.project(*arrays, grid=grid, **options))
                derivatives = []
        ctx.save_for_backward(intercepts, directions, *derivatives)
        ctx.options = options | {"grid": grid or Grid(tuple(volume.shape))}
        return values.to(volume.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        rays = ctx.saved_tensors[:2]
        derivatives = ctx.saved_tensors[2:]
        gradients: list[torch.Tensor | None] = [None] * 5
        if ctx.needs_input_grad[0]:
            with _beside(cotangent):
                gradients[0] = _tensor(tracer.backproject(*map(_array, (cotangent, *rays)), **ctx.options))
        for i, derivative in enumerate(derivatives):
            gradients[1 + i] = (cotangent[..., None] * derivative).sum_to_size(rays[i].shape)
        return tuple(gradients)


class _ProjectViews(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, volume: torch.Tensor, vectors: torch.Tensor, proj_geom: AstraDict, vol_geom: AstraDict, basis: str
    ) -> torch.Tensor:
        ctx.geometry = {**proj_geom, "Vectors": vectors.detach().cpu().double().numpy().copy()}, vol_geom
        ctx.basis = basis
        ctx.vector_device = vectors.device
        ctx.save_for_backward(volume)
        with _beside(volume) as device:
            return _tensor(astra.project(_array(volume), *ctx.geometry, basis=basis, device=device)).to(volume.dtype)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        gradients: list[torch.Tensor | None] = [None] * 5
        with _beside(cotangent) as device:
            options = {"basis": ctx.basis, "device": device}
            if ctx.needs_input_grad[0]:
                gradients[0] = _tensor(astra.backproject(_array(cotangent), *ctx.geometry, **options))
            if ctx.needs_input_grad[1]:
                gradient = astra.geometry_gradient(
                    *map(_array, (*ctx.saved_tensors, cotangent)), *ctx.geometry, **options
                )
                gradients[1] = torch.from_numpy(to_host(gradient)).to(ctx.vector_device)
        return tuple(gradients)


def _check(**tensors: object) -> None:
    for name, tensor in tensors.items():
        if not isinstance(tensor, torch.Tensor) or tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} must be a float32 or float64 tensor, not {getattr(tensor, 'dtype', type(tensor))}")
        if tensor.device.type not in ("cpu", "cuda"):
            raise ValueError(f"{name} must be on the CPU or a CUDA device, not {tensor.device}")


@contextmanager
def _beside(tensor: torch.Tensor) -> Iterator[str]:
    """Gives geograd's `device` for the tensor. On a GPU, CuPy joins PyTorch's stream, which orders the work of both."""
    if not tensor.is_cuda:
        yield "cpu"
        return
    cuda = require("cupy", "a CUDA tensor", "cupy-cuda12x").cuda
    stream = torch.cuda.current_stream(tensor.device)
    with cuda.Device(tensor.device.index):
        modern = hasattr(cuda.Stream, "from_external") and hasattr(stream, "__cuda_stream__")
        with cuda.Stream.from_external(stream) if modern else cuda.ExternalStream(stream.cuda_stream):
            yield "cuda"


def _array(tensor: torch.Tensor) -> Array:
    return require("cupy", "a CUDA tensor").from_dlpack(tensor.detach()) if tensor.is_cuda else tensor.detach().numpy()


def _tensor(array: Array) -> torch.Tensor:
    return torch.from_dlpack(array)
