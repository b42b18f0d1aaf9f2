"""Projection as PyTorch operations, differentiable in the volume and in the geometry.

CPU tensors go to the CPU kernels, and CUDA tensors to CuPy, both without a copy.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from geograd.adapters import astra
from geograd.adapters.astra.conventions import AstraDict
from geograd.adapters.manual import with_shared_text
from geograd.arrays import Array
from geograd.geometry import Grid
from geograd.optional import require
from geograd.projector import rays as tracer

try:
    import torch
except ImportError:
    require("torch", "geograd.adapters.torch")

__all__ = ["project", "project_views"]
Tensors = tuple[torch.Tensor, ...]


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
    return _project_rays(volume, intercepts.to(volume.device), directions.to(volume.device), basis, grid)[0]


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
    return _ProjectViews.apply(volume, vectors, _Setting(proj_geom, vol_geom, basis))


def _project_rays(
    volume: torch.Tensor,
    intercepts: torch.Tensor,
    directions: torch.Tensor,
    basis: str,
    grid: Grid | None,
    with_derivatives: bool = False,
) -> Tensors:
    """Under `vmap`, only the single tensors show whether they need derivatives, so each level asks again."""
    needed = with_derivatives or (torch.is_grad_enabled() and (intercepts.requires_grad or directions.requires_grad))
    return _ProjectRays.apply(volume, intercepts, directions, basis, grid, needed)[: 3 if with_derivatives else 1]


class _ProjectRays(torch.autograd.Function):
    """Gives the values and, since they come in the same pass and are small, their derivatives in the rays."""

    @staticmethod
    def forward(
        volume: torch.Tensor,
        intercepts: torch.Tensor,
        directions: torch.Tensor,
        basis: str,
        grid: Grid | None,
        with_derivatives: bool,
    ) -> Tensors:
        def trace(*arrays: Array, device: str) -> Any:
            options: dict[str, Any] = {"basis": basis, "grid": grid, "device": device}
            return tracer.ray_gradients(*arrays, **options) if with_derivatives else tracer.project(*arrays, **options)

        values, *derivatives = _run(trace, volume, intercepts, directions)
        return values.to(volume.dtype), *derivatives

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensors) -> None:
        volume, intercepts, directions, ctx.basis, grid, _ = inputs
        ctx.grid = grid or Grid(tuple(volume.shape))
        ctx.save_for_backward(intercepts, directions, *output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, cotangent: torch.Tensor | None, *_: None) -> tuple[torch.Tensor | None, ...]:
        def in_volume(cotangent: torch.Tensor, *rays: torch.Tensor) -> torch.Tensor:
            return _run(partial(tracer.backproject, grid=ctx.grid, basis=ctx.basis), cotangent, *rays)[0]

        def in_rays(cotangent: torch.Tensor, derivative: torch.Tensor, shape: torch.Size) -> torch.Tensor:
            return (cotangent[..., None] * derivative).sum_to_size(shape).clone()

        gradients: list[torch.Tensor | None] = [None] * 6
        if cotangent is not None:
            saved = ctx.saved_tensors
            if ctx.needs_input_grad[0]:
                gradients[0] = _Gradient.apply(in_volume, ctx.grid.shape, cotangent, *saved[:2])
            for i, (rays, derivative) in enumerate(zip(saved, saved[2:], strict=False)):
                gradients[1 + i] = _Gradient.apply(
                    partial(in_rays, shape=rays.shape), rays.shape, cotangent, derivative
                )
        return tuple(gradients)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensors, int]:
        return tuple(map(torch.stack, zip(*_one_by_one(_project_rays, info, in_dims, inputs), strict=True))), 0


class _ProjectViews(torch.autograd.Function):
    @staticmethod
    def forward(volume: torch.Tensor, vectors: torch.Tensor, setting: _Setting) -> torch.Tensor:
        return setting.run(astra.project, vectors, volume).to(volume.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        volume, vectors, ctx.setting = inputs
        with torch.enable_grad():  # a copy, which the caller cannot change, but still part of the graph
            ctx.save_for_backward(volume, vectors.clone())

    @staticmethod
    def backward(ctx: Any, cotangent: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        def in_volume(cotangent: torch.Tensor, vectors: torch.Tensor) -> torch.Tensor:
            return ctx.setting.run(astra.backproject, vectors, cotangent)

        def in_vectors(cotangent: torch.Tensor, vectors: torch.Tensor, volume: torch.Tensor) -> torch.Tensor:
            return ctx.setting.run(astra.geometry_gradient, vectors, volume, cotangent)

        volume, vectors = ctx.saved_tensors
        gradients: list[torch.Tensor | None] = [None] * 3
        if ctx.needs_input_grad[0]:
            gradients[0] = _Gradient.apply(in_volume, volume.shape, cotangent, vectors)
        if ctx.needs_input_grad[1]:
            gradients[1] = _Gradient.apply(in_vectors, vectors.shape, cotangent, vectors, volume).to(vectors.device)
        return tuple(gradients)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        return torch.stack(_one_by_one(_ProjectViews.apply, info, in_dims, inputs)), 0


@dataclass(frozen=True)
class _Setting:
    proj_geom: AstraDict
    vol_geom: AstraDict
    basis: str

    def run(self, function: Callable[..., Array], vectors: torch.Tensor, *tensors: torch.Tensor) -> torch.Tensor:
        """One of the ASTRA adapter's functions."""
        proj_geom = {**self.proj_geom, "Vectors": vectors.detach().cpu().double().numpy()}
        return _run(partial(function, proj_geom=proj_geom, vol_geom=self.vol_geom, basis=self.basis), *tensors)[0]


class _Gradient(torch.autograd.Function):
    """A step of a backward pass. Only inside a Function do the tensors of `torch.func` have memory to share."""

    @staticmethod
    def forward(
        function: Callable[..., torch.Tensor], shape: tuple[int, ...], cotangent: torch.Tensor, *tensors: torch.Tensor
    ) -> torch.Tensor:
        if not cotangent.isfinite().all():  # loss scaling looks for its overflow in the gradients
            return cotangent.new_full(shape, torch.nan)
        return function(cotangent, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: torch.Tensor) -> None:
        """There is no second derivative to keep anything for."""

    @staticmethod
    def backward(ctx: Any, *_: torch.Tensor) -> None:
        raise RuntimeError("geograd's projections have first derivatives only, so you cannot differentiate twice")

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *inputs: Any) -> tuple[torch.Tensor, int]:
        return torch.stack(_one_by_one(_Gradient.apply, info, in_dims, inputs)), 0


def _one_by_one(
    function: Callable[..., Any], info: Any, in_dims: tuple[Any, ...], inputs: tuple[Any, ...]
) -> list[Any]:
    pairs = list(zip(inputs, in_dims, strict=True))
    batch = range(info.batch_size)
    return [function(*(x.select(dim, i) if isinstance(dim, int) else x for x, dim in pairs)) for i in batch]


def _check(**tensors: object) -> None:
    for name, tensor in tensors.items():
        if not isinstance(tensor, torch.Tensor) or tensor.dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{name} must be a float32 or float64 tensor, not {getattr(tensor, 'dtype', type(tensor))}")
        if tensor.device.type not in ("cpu", "cuda"):
            raise ValueError(f"{name} must be on the CPU or a CUDA device, not {tensor.device}")


def _run(function: Callable[..., Any], *tensors: torch.Tensor) -> Tensors:
    """One of geograd's functions, on the first tensor's device."""
    with _beside(tensors[0]) as device:
        work = partial(function, *map(_array, tensors), device=device)
        try:
            found = work()
        except MemoryError:
            found = None
        if found is None:  # CuPy cannot have what PyTorch has freed but keeps for itself
            torch.cuda.empty_cache()
            found = work()
        return tuple(map(torch.from_dlpack, found if isinstance(found, tuple) else [found]))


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
