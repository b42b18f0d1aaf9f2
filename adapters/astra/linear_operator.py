"""A stand-in for astra.OpTomo."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from geograd.adapters.astra.conventions import AstraDict, Setup
from geograd.adapters.astra.projection import backproject, geometry_gradient, project
from geograd.arrays import Array, assign, on_gpu, real_array, require_shape
from geograd.optional import require
from geograd.projector.splines import degree_of


class _TakesShapedArrays(LinearOperator):
    """As in ASTRA, a product takes a shaped array too, and is flat."""

    _input_shape: tuple[int, ...]

    def dot(self, x: Any) -> Any:
        return self.matvec(x) if on_gpu(x) or getattr(x, "shape", None) == self._input_shape else super().dot(x)

    def matvec(self, x: Any) -> Any:
        """SciPy's own would refuse a shaped array, and one of CuPy's."""
        product = self._matvec(x)
        return product[:, None] if getattr(x, "shape", None) == (self.shape[1], 1) else product

    def rmatvec(self, x: Any) -> Any:
        return self.T.matvec(x)


class OpTomo(_TakesShapedArrays):
    """The projection as a SciPy operator with an exact adjoint, in 2D and 3D, with or without a GPU.

    Build it from a projector's id, as `astra.OpTomo` is, or from `(proj_geom, vol_geom)`. Of a
    projector, only the geometries are used.
    """

    def __init__(
        self,
        projector: int | AstraDict,
        vol_geom: AstraDict | None = None,
        *,
        basis: str = "voxel",
        device: str = "auto",
    ) -> None:
        if isinstance(projector, Mapping):
            if vol_geom is None:
                raise TypeError("OpTomo needs vol_geom along with a proj_geom")
            self.proj_id, self.pg, self.vg = None, copy.deepcopy(projector), copy.deepcopy(vol_geom)
        else:
            theirs = require("astra", "a projector id", "astra-toolbox").OpTomo(projector)
            self.proj_id, self.pg, self.vg = projector, theirs.pg, theirs.vg
        degree_of(basis)
        setup, self._options = Setup.read(self.pg, self.vg), {"basis": basis, "device": device}
        self.vshape, self.sshape = setup.grid.shape, setup.projection_shape
        self.vsize, self.ssize = math.prod(self.vshape), math.prod(self.sshape)
        self._input_shape = self.vshape
        super().__init__(np.float32, (self.ssize, self.vsize))

    def FP(self, v: ArrayLike, out: Array | None = None) -> Array:
        """The shaped projections of a flat or shaped volume."""
        return _into(out, project(_shaped("v", v, self.vshape), self.pg, self.vg, **self._options))

    def BP(self, s: ArrayLike, out: Array | None = None) -> Array:
        """The shaped backprojection of flat or shaped projections."""
        return _into(out, backproject(_shaped("s", s, self.sshape), self.pg, self.vg, **self._options))

    def geometry_gradient(self, v: ArrayLike, cotangent: ArrayLike) -> Array:
        """The derivative of <cotangent, FP(v)> in the geometry's `Vectors`."""
        arrays = _shaped("v", v, self.vshape), _shaped("cotangent", cotangent, self.sshape)
        return geometry_gradient(*arrays, self.pg, self.vg, **self._options)

    def reconstruct(
        self, method: str, s: ArrayLike, iterations: int = 1, extraOptions: dict[str, Any] | None = None
    ) -> np.ndarray:
        """Run one of ASTRA's own algorithms, with ASTRA's own projector."""
        if self.proj_id is None:
            raise ValueError("reconstruct runs ASTRA's algorithms, so it needs an OpTomo made from a projector id")
        astra = require("astra", "reconstruct", "astra-toolbox")
        if "CUDA" in method and not astra.use_cuda():  # ASTRA would end the process
            raise RuntimeError(f"method {method!r} needs a GPU, and ASTRA finds none")
        return astra.OpTomo(self.proj_id).reconstruct(method, s, iterations, extraOptions)

    def _matvec(self, x: Array) -> Array:
        return self.FP(x).reshape(-1)

    def _rmatvec(self, x: Array) -> Array:
        return self.BP(x).reshape(-1)

    def _adjoint(self) -> LinearOperator:
        return _Transposed(self)

    _transpose = _adjoint


class _Transposed(_TakesShapedArrays):
    def __init__(self, parent: OpTomo) -> None:
        self.parent, self._input_shape = parent, parent.sshape
        super().__init__(parent.dtype, parent.shape[::-1])

    def _matvec(self, x: Array) -> Array:
        return self.parent.BP(x).reshape(-1)

    def _adjoint(self) -> OpTomo:
        return self.parent

    _transpose = _adjoint


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    array, size = real_array(name, value), math.prod(shape)
    if array.shape not in ((size,), (size, 1)):
        require_shape(name, array, shape, "the operator's shape for it, unless flat,")
    return array.reshape(shape)


def _into(out: Array | None, result: Array) -> Array:
    if out is None:
        return result
    if out.shape != (result.size,):
        require_shape("out", out, result.shape, "the result's shape")
    assign(out, ..., result.reshape(out.shape))
    return out
