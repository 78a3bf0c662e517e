"""What a young fleet takes from a model of other cells: its capacity predictor, and the whole lives that it stores."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kneecast.arrays import Floats
from kneecast.health.curve import Curve
from kneecast.model.life.predictor import Predictor
from kneecast.model.life.regressors import balanced_weights
from kneecast.model.life.state import OWN_INPUTS, Asked, StateBuilder
from kneecast.model.track import Track, sample
from kneecast.model.young.trend import disturbance, points
from kneecast.units import Z_90

_FINE_STAGES = np.geomspace(0.005, 1.1, 1000)
_EVENNESS = np.log(_FINE_STAGES) + 4 * _FINE_STAGES
STAGES = np.interp(np.linspace(_EVENNESS[0], _EVENNESS[-1], 90), _EVENNESS, _FINE_STAGES)
"""The shares of a lab cell's life up to which it is compared with a cell. Late in life they lie closer in ratio."""
_STAGE_WIDTHS = np.gradient(np.log(STAGES))
_KNOTS = np.array([0, 0.04, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.95, 1])
"""The shares of the age between which curves are compared as straight lines."""
_SMALLEST_SIZE_SOH = 0.002
"""This is added to a curve's fade before it is used as a yardstick, so that a level curve has one too."""
_DEPTH_TOLERANCE, _SHAPE_TOLERANCE = 0.1, 0.06
"""How far two curves of one kind differ in their depth, and drift apart in shape, as shares of their fade."""
_DEGREES_OF_FREEDOM = 6
"""The degrees of freedom of the Student's t that a misfit is judged by, so that one odd cell decides nothing."""
_LEVEL_ERROR = 0.1
"""An error so large, common to all of a curve's points, lets curves match whatever their first capacity."""


class Likeness(NamedTuple):
    """How like a curve each lab cell was, up to each of `STAGES`: (lab cells, stages)."""

    likelihood: Floats
    """Up to a factor, and weighted by the width of the stage."""
    misfit: Floats
    """The squared distance for each point compared: about one or less between cells of one kind."""


class LabForecast(NamedTuple):
    """The lab's own forecast, on its clock. Errors are standard deviations of logarithms."""

    life_s: float
    life_error: float
    knee_share: float
    has_knee: float
    strange: float
    """The distance from any state that a lab cell passed through, over the distance that counts as strange."""


@dataclass(frozen=True, eq=False)
class Lab:
    """Whole lives on a clock of their own. Only capacity is kept: the use of lab cells says nothing of a fleet's."""

    state_builder: StateBuilder
    predictor: Predictor
    own_cells: bool = False
    """Whether these are the fleet's own cells, followed to a higher level than its end of life."""

    @classmethod
    def among(cls, state_builder: StateBuilder, predictors: Sequence[Predictor]) -> "Lab | None":
        """The lab in a model's parts, or None if the model has seen no whole life."""
        usable = (one for one in predictors if one.evidence == "capacity" and one.level == state_builder.level)
        predictor = next(usable, None)
        return cls(state_builder, predictor) if predictor else None

    @property
    def level(self) -> float:
        return self.predictor.level

    @property
    def soh(self) -> Floats:
        """Each lab cell's SoH at each share `LIFE` of its life."""
        return self.predictor.similar_cells.soh

    @cached_property
    def lives_s(self) -> Floats:
        """The lab cells' lives. A model of format 1 lacks them, so they are forecast from each cell's last state."""
        predictor, states = self.predictor, self.predictor.similar_cells.states
        last = states[np.append(predictor.similar_cells.first_states[1:], len(states)) - 1]
        x = last / balanced_weights(last.shape[1], OWN_INPUTS["capacity"])
        age_s = np.exp(x[:, 0] * predictor.spread[0] + predictor.centre[0])
        return np.asarray(
            np.exp(np.median([regressor.predict(x, age_s)[:, :, 0] for regressor in predictor.regressors], axis=(0, 2)))
        )

    @cached_property
    def _beginnings(self) -> Floats:
        """The fade of each lab cell up to each stage, at `_KNOTS`: (knots, lab cells × stages)."""
        soh = sample(self.soh, np.outer(STAGES, _KNOTS).reshape(1, -1)).reshape(-1, len(_KNOTS))
        return np.ascontiguousarray((soh - soh[:, :1]).T)

    def likeness(self, curve: Curve, wander_soh: float) -> Likeness:
        """Compare a curve's shape with the beginning of every lab cell's, whatever their clocks and first capacity."""
        share, soh, counts = points(curve, float(curve.age_s[-1]))
        change = soh - soh[0]
        # The tolerances follow a smooth copy of the curve. Its noise would excuse itself, and favour flat likenesses.
        powers = np.vander(share, min(4, len(share) - 1))
        smooth_change = powers @ np.linalg.lstsq(powers, change, rcond=None)[0]
        size = float(np.ptp(smooth_change)) + _SMALLEST_SIZE_SOH
        covariance = disturbance(share, counts, curve.noise, wander_soh) + _LEVEL_ERROR**2
        covariance += _DEPTH_TOLERANCE**2 * np.outer(smooth_change, smooth_change)
        covariance += (_SHAPE_TOLERANCE * size) ** 2 * (np.minimum(share[:, None], share) + 0.02 * np.eye(len(share)))
        between_knots = np.array([np.interp(share, _KNOTS, row) for row in np.eye(len(_KNOTS))]).T
        # The triangle of a QR factorisation gives the same distances as the whitened points, from fewer rows.
        whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([between_knots, change]))
        triangle = np.asarray(np.linalg.qr(whitened, mode="r"))
        apart = triangle[:, :-1] @ self._beginnings - triangle[:, -1:]
        squared = np.einsum("ij,ij->j", apart, apart).reshape(-1, len(STAGES))
        compared = min(len(share) - 1, len(_KNOTS) - 1)
        likelihood = ((_DEGREES_OF_FREEDOM + squared) / (_DEGREES_OF_FREEDOM + squared.min())) ** (
            -(_DEGREES_OF_FREEDOM + compared) / 2
        )
        return Likeness(likelihood * _STAGE_WIDTHS, squared / compared)

    def departure(self, curve: Curve, chances: Floats) -> Floats:
        """How a curve's shape differs from the mean of its likenesses, at even shares of its age, over its fade."""
        share, soh, _ = points(curve, float(curve.age_s[-1]))
        apart = soh - np.interp(share, _KNOTS, self._beginnings @ chances.ravel())
        size = float(np.ptp(soh)) + _SMALLEST_SIZE_SOH
        return np.asarray(np.interp(np.linspace(0, 1, 12), share, (apart - apart.mean()) / size))

    def forecast(self, curves: Sequence[Curve]) -> list[LabForecast]:
        """Forecast curves that are already on the lab's clock and of the lab's size."""
        asked = [Asked(Track("", curve), curve.age_s[-1:], None) for curve in curves]
        points = self.predictor.predict(self.state_builder.states("capacity", asked), None)
        calibration = self.predictor.calibration
        half_width, _ = calibration.half_widths(points.life_s, points.stage, calibration.error_scale(points.distance))
        knee_share, strange = points.knee_s / points.life_s, points.distance / calibration.strange_distance
        rows = np.column_stack([points.life_s, half_width / Z_90, knee_share, points.has_knee, strange])
        return [LabForecast(*row) for row in rows.tolist()]
