"""All that the rest of the calibration knows of an estimator: its starts, its fit and its score tests."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np

from geograd.calibration.estimate import Estimate
from geograd.calibration.parameters.unknowns import Unknowns
from geograd.calibration.request import Request
from geograd.calibration.subset import Subset
from geograd.calibration.systematic import ErrorModel, Systematic, as_covariance_root, systematic_error
from geograd.geometry import Grid
from geograd.geometry.misalignments import KINDS, Pattern
from geograd.numerics.effect import Effect
from geograd.numerics.expansion import Expansion


class Estimator:
    """A method of finding the geometry. It holds no state, and overrides what it can do."""

    name: str
    assumption: str  # estimators that share one fail together, and so cannot confirm one another
    error_model: ErrorModel = MappingProxyType({})
    takes_known_volume = False
    reads_full_resolution = False  # of a scan that is so large that its subsets are binned

    @property
    def method(self) -> str:
        """What a result calls it."""
        return self.name

    def starts(self, subset: Subset, candidates: Candidates) -> Iterable[Start]:
        """Geometries from a global method. Each is added to the `candidates` before the next is asked for."""
        return ()

    def fallback_starts(self, subset: Subset) -> Iterable[Start]:
        """Those that are worth their cost only if no other start has brought anything into focus."""
        return ()

    def expected_error(self, subset: Subset, start: np.ndarray) -> float:
        """The least that a fit could reach from a good `start`, in pixels; zero if only trying can tell."""
        return 0.0

    def fit(self, subset: Subset, start: np.ndarray, previous: Fit | None) -> Fit | None:
        """None if it does not apply, or finds nothing new. `previous` is its own last fit of these unknowns."""
        return None

    def scores(self, subset: Subset, answer: Estimate, previous: Fit | None) -> Iterable[LazyScore]:
        """Its objective near the answer, for tests of the parameters that were not free. The cheapest is first."""
        return ()

    def join(self, subset: Subset, alone: Sequence[Alone]) -> Fit | None:
        """For a scan of several circles: a first fit of them all, from what each has shown by itself."""
        return None

    def refine(self, subset: Subset, answer: Estimate, request: Request, progress: bool) -> Fit | None:
        """For a method that is too costly for the loop: one fit on all the views, which goes on from the `answer`."""
        return None

    def volume(self, fit: Fit, parameters: np.ndarray, grid: Grid) -> np.ndarray | None:
        """The object that a refined fit has found, for this final geometry and in the user's unit."""
        return None


@dataclass(frozen=True, eq=False)
class Start:
    parameters: np.ndarray
    is_trusted: bool = False  # it rests on a condition that holds, and stands unless another is clearly sharper
    is_proven: bool = False  # it ends the search
    fit: Fit | None = None  # if finding it took one


@dataclass(frozen=True, eq=False)
class Alone:
    """One circle's own geometry, in which its object may have any pose."""

    members: np.ndarray  # the numbers of its views in the scan
    vectors: np.ndarray
    errors: np.ndarray  # changes of the vectors, whose outer products add up to their covariance
    assumption_holds: bool
    diagnostics: Diagnostics


class Candidates(Protocol):
    """The starts so far. The geometry that was given is always among them."""

    @property
    def given(self) -> Start: ...

    @property
    def trusted(self) -> list[Start]:
        """The latest is first."""

    def best(self) -> Start: ...

    def contrast(self, start: Start) -> Effect:
        """The share of its sharpness that a control geometry loses."""

    def is_in_focus(self, start: Start) -> bool: ...


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What a fit has learnt of the scan, besides its geometry."""

    left_out: tuple[int, ...] = ()  # the views of the scan that it found unlike the rest
    unseen: tuple[str, ...] = ()  # the components whose change it could not detect, even without noise
    faint: tuple[str, ...] = ()  # those whose change is lost in the noise
    shows_angles: bool = False  # whether it would have failed under a wrong arc, even on a smooth object
    is_partial: bool = False  # whether it rests on a few views, and so says nothing of the others
    unplaced: tuple[tuple[int, int], ...] = ()  # pairs of circles that it could not place against each other
    movement: float = 0  # pixels by which the image still moved in its last iterations
    misfit: float = 0  # the share of the signal that its model leaves unexplained
    losses: tuple[float, ...] = ()  # at each iteration, if it fits a volume


@dataclass(frozen=True, eq=False)
class Fit:
    estimator: Estimator
    subset: Subset
    parameters: np.ndarray
    noise: np.ndarray  # the square root of the covariance that noise leaves
    causes: Mapping[str, float]  # of systematic error, as the estimator's `error_model` names them
    assumption_holds: bool  # whether the data show that
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    state: object = None  # which only its own estimator reads

    @property
    def systematic(self) -> Systematic:
        return systematic_error(self.estimator.error_model, self.causes)

    @cached_property
    def estimate(self) -> Estimate:
        """With noise and systematic error together."""
        systematic = as_covariance_root(self.systematic, self.subset, self.parameters)
        return Estimate(self.subset, self.parameters, np.vstack([self.noise, systematic]))


class Step(NamedTuple):
    """The Newton step that freeing a parameter would take."""

    shares: np.ndarray  # (regions, unknowns)
    gain: float  # in the estimator's objective, without what noise adds
    leverage: float = 1  # the factor by which systematic error grows, as the object imitates more of the step


@dataclass(frozen=True, eq=False)
class Score:
    """An estimator's objective about one geometry, ready to be expanded in parameters that were not free."""

    subset: Subset
    parameters: np.ndarray
    expand: Callable[[Unknowns, np.ndarray], Expansion]  # takes any unknowns of the subset, and this geometry in them
    views: np.ndarray  # those of the subset that it rests on
    causes: Mapping[str, float]  # of systematic error, as in a fit
    assumption_holds: bool
    # Where the Hessian holds the object still: the step in one unknown, once the object follows.
    # It takes the unknowns, this geometry, the prior's width and that unknown's index.
    follow: Callable[[Unknowns, np.ndarray, np.ndarray, int], Step] | None = None
    # Where a fault adds to the causes themselves: what is left of them after a step that gains so much.
    causes_after: Callable[[float], Mapping[str, float]] | None = None


class LazyScore(NamedTuple):
    compute: Callable[[], Score]
    least_motion: float = 0  # it is worth its cost only while a fault of so many pixels is in question
    detects: Collection[str] = KINDS.keys()  # the parameters that its objective depends on
    patterns: Collection[Pattern] = tuple(Pattern)  # and the ways of being off in which it can see them
