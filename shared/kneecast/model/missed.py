"""What the law of wear misses, learnt by the paper's selection and Gaussian process from a cohort's time in range.

The target is the logarithm of a pack's remaining life over what the curve forecast without having seen that pack. The
process's weight is learnt from packs that it has not seen either.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kneecast.arrays import Floats, Ints
from kneecast.life.calibration import Miss
from kneecast.paper.features import Meter, Usage, select_features
from kneecast.paper.gp.posterior import Posterior
from kneecast.paper.gp.process import FittedProcess
from kneecast.parameters import life as given
from kneecast.settings import CohortSettings


def inputs_at(meter: Meter, usage: Usage, age_s: float) -> Floats:
    """The logarithm of an age, and then the share of the time until it that lay in each range."""
    return np.append(np.log(max(age_s, meter.step_s)), meter.shares(usage.until(np.array([age_s]))[0]))


@dataclass(frozen=True, eq=False)
class Missed:
    columns: Ints
    """The ranges that were selected, as positions among those of the model's meter."""
    posterior: Posterior
    weight: float
    helped: bool = False
    """Whether it brought the held-out forecasts closer. Until then its features are not said to drive fade."""

    @classmethod
    def fit(
        cls, misses: Sequence[Miss], usages: Sequence[Usage | None], meter: Meter, first: int, settings: CohortSettings
    ) -> "Missed | None":
        """None if it earns no weight. Each pack has a usage, whose ranges from `first` on are the paper's."""
        logged = [(miss, usage) for miss in misses if (usage := usages[miss.pack])]
        packs = np.array([miss.pack for miss, _ in logged])
        if len(np.unique(packs)) < given.FEWEST_FOR_PROCESS:
            return None
        inputs = np.array([inputs_at(meter, usage, miss.age_s) for miss, usage in logged])
        inputs[:, 1 : 1 + first] = 0  # a constant is never selected
        inputs = np.ma.masked_invalid(inputs)
        inputs, target = inputs.filled(inputs.mean(axis=0).filled(0)), np.array([miss.longer for miss, _ in logged])

        def fitted(rows: np.ndarray) -> "Missed":
            x, y = inputs[rows], target[rows]
            columns = np.array(select_features(x[:, 1:], y, settings.feature_count, settings.correlation_limit), int)
            process = FittedProcess(
                x[:, [0, *(1 + columns)]],
                y,
                search_rows=None,
                basis_rows=None,
                noise_floor=given.PROCESS_NOISE,
                pull=given.PROCESS_PULL,
                random_state=0,
            )
            return cls(columns, process.posterior, 1.0)

        held_out = np.empty(len(target))
        for pack in np.unique(packs):
            held_out[packs == pack] = fitted(packs != pack).longer(inputs[packs == pack])
        weight = _earned(target, held_out, packs)
        helped = bool(np.abs(target - weight * held_out).mean() < np.abs(target).mean())
        whole = fitted(packs >= 0)
        return cls(whole.columns, whole.posterior, weight, helped) if weight else None

    def longer(self, inputs: Floats) -> Floats:
        """What is added to the logarithm of remaining life, for rows of `inputs_at`. A missing input takes its mean."""
        x = inputs[:, [0, *(1 + self.columns)]]
        return np.asarray(self.weight * self.posterior.mean(np.where(np.isnan(x), self.posterior.centre, x)[None])[0])


def _earned(target: Floats, held_out: Floats, packs: Ints) -> float:
    """The slope of the misses on what was expected of them, from a prior (14). A pack's misses count as one."""
    prior, shares = given.PROCESS_WEIGHT, 1 / np.bincount(packs)[packs] / (target.var() + 1e-9)
    slope = (prior.mean / prior.sd**2 + shares @ (target * held_out)) / (1 / prior.sd**2 + shares @ held_out**2)
    return round(float(np.clip(slope, 0, 1)), 1)
