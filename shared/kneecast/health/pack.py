"""One pack's filter, run once for all its cells, and what it has made of each source."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kneecast.health import wording
from kneecast.health.cohort import LearntHealth
from kneecast.health.estimate import Fused, Source, mixture_quantiles
from kneecast.health.filter import OF_A_CELL, Posterior, Series, State, Step, run_filter
from kneecast.health.inputs import Observations
from kneecast.health.mates import FLAT_WEIGHTS, USUAL_WEIGHTS, Mates
from kneecast.health.sources import cell_tests, pack_sources
from kneecast.health.starts import has_clearly_faded, starts_of
from kneecast.history import SOURCES
from kneecast.parameters import health as given
from kneecast.units import Z_90

_BAND = np.array([0.05, 0.5, 0.95])
_LATELY, _LATELY_WEAR = 0.25, 0.1
"""A source is still speaking if its last measurement lies within this share of the record, or this wear, of the end."""
_OF_CHANGE: tuple[Source, ...] = ("charge_curve", "cohort_checkups")
"""These sources show how far health has fallen, and not from what."""


@dataclass(frozen=True, eq=False)
class PackHealth:
    seen: Observations
    """The cell for which it was first worked out."""
    sources: list[Series]
    mates: Mates
    found: Posterior

    @classmethod
    def of(cls, seen: Observations, learnt: LearntHealth | None, by_shape: bool) -> "PackHealth | None":
        """None if no source speaks. Pack-mates share one, but for a cell that has check-ups of its own to add."""
        history, settings, reference_ah = seen.history, seen.settings, seen.reference_ah
        if not reference_ah:
            return None
        starts = starts_of(seen, learnt)

        def gather() -> tuple[list[Series], Mates]:
            usual = FLAT_WEIGHTS if seen.has_flat_curve else USUAL_WEIGHTS
            mates = Mates.of(history, reference_ah, learnt.sign_weights if learnt else usual)
            return pack_sources(seen, mates, learnt, by_shape), mates

        def run(sources: list[Series]) -> PackHealth:
            age_s = np.unique(np.concatenate([[seen.age_s], *(series.age_s for series in sources)]).round())
            expected = learnt.expected_at(seen, age_s) if learnt and seen.shows_wear else None
            return cls(seen, sources, mates, run_filter(sources, starts, age_s, seen.wear_at(age_s), expected))

        in_common = (
            history.readings[history.readings["source"] != SOURCES.index("checkup")].tobytes(),
            (settings.empty_voltage_v, settings.full_voltage_v, history.cell.nominal_capacity_ah, reference_ah),
            history.cell.started_at_s,
            (history.start_s, by_shape, learnt and (learnt.weights.tobytes(), learnt.wander, learnt.plateau_gain)),
        )
        sources, mates = history.log.once((Series, in_common), gather)
        if own := cell_tests(seen, mates):
            return run([own, *sources])
        return history.log.once((cls, in_common, *starts, seen.age_s), lambda: run(sources)) if sources else None

    @cached_property
    def believed(self) -> list[Series]:
        """The sources that may well follow the pack.

        A figure that is all there is need not have proved itself yet. But charge over SOC reads 100% on a worn pack
        whose BMS counts against the nameplate, so it must, unless the pack's age is known.
        """
        is_dated = self.seen.history.cell.started_at_s is not None or not self.seen.is_rated
        stands_alone = len(self.sources) == 1 and (is_dated or self.sources[0].source == "bms")
        needed, found = given.POSSIBLE if stands_alone else given.LIKELY, self.found
        return [one for one in self.sources if not one.roles or found.chances @ found.follows(one.source) > needed]

    @cached_property
    def following(self) -> list[Series]:
        """Those of them that are no tests, and are still speaking."""
        record_s = self.seen.age_s - min(float(series.age_s[0]) for series in self.sources)

        def spoke_lately(series: Series) -> bool:
            since_s = np.array([series.age_s[-1], self.seen.age_s])
            return bool(np.ptp(since_s) <= _LATELY * record_s or np.ptp(self.seen.wear_at(since_s)) <= _LATELY_WEAR)

        return [series for series in self.believed if series.bias is not None and spoke_lately(series)]

    @cached_property
    def last_test(self) -> Series | None:
        tests = [series for series in self.sources if series.bias is None]
        return max(tests, key=lambda series: series.age_s[-1], default=None)

    @cached_property
    def named(self) -> list[Series]:
        """What the health is said to rest on. A test comes last, and only if it was near enough to set the level."""
        test, first_s = self.last_test, min((series.age_s[0] for series in self.following), default=0.0)
        tests = [test] if test and test.age_s[-1] >= first_s - given.FACTORY_TEST_S else []
        return [*self.following, *tests] or self.believed[:1]

    @property
    def is_measured(self) -> bool:
        """Whether a test or a full discharge has shown the capacity."""
        return any(not series.roles and series.source not in _OF_CHANGE for series in self.sources)

    @property
    def _shows_only_change(self) -> bool:
        return all(series.source in _OF_CHANGE for series in self.believed)

    @property
    def shows_a_level(self) -> bool:
        """Whether anything says what the health is, beyond how it has changed.

        Having been new at the start does. With no start date, a pack must have clearly faded as a new one would.
        """
        if not self._shows_only_change:
            return True
        if not self.found.used.any():
            return bool(self.believed)
        if self.seen.blocks and self.seen.blocks.curves and not self.seen.has_flat_curve:
            has_faded = bool(self.believed) and has_clearly_faded(self.seen)
        else:
            has_faded = any(1 - np.median(series.soh[-5:]) > given.FIRST_FADE for series in self.believed)
        return has_faded and bool(1 - self.found.chances @ self.found.used > given.PROBABLY_NEW)

    @cached_property
    def steps(self) -> list[Step]:
        """For each source that stepped and has not come back, its last step, with the size of them all."""
        totals: dict[Source, Step] = {}
        for step in self.found.steps:
            before = totals.pop(step.source, None)
            totals[step.source] = step._replace(size=step.size + (before.size if before else 0))
        return [step for step in totals.values() if abs(step.size) > given.LEAST_STANDING_STEP]

    @cached_property
    def _uncontradicted_fall(self) -> float:
        """A fall that was put down to a source's bias may be real, unless another source or a later test denies it."""
        stepped = {step.source for step in self.steps}
        if not stepped or any(series.source not in stepped for series in self.following):
            return 0.0
        tested_s = self.last_test.age_s[-1] if self.last_test else -1
        return max([0.0, *(-step.size for step in self.steps if step.age_s > tested_s)])

    @cached_property
    def _unproven_warming(self) -> float:
        """What the filter adds back for the cold though no test, and no warmer spell, has shown that it comes back."""
        levels = [series for series in self.following if series.source not in _OF_CHANGE]
        least_cold = min((-series.rows[:, State.COLD_LOSS].max() for series in levels), default=0.0)
        return 0.0 if self.last_test else max(float(least_cold * self.found.state[State.COLD_LOSS]), 0.0)

    @cached_property
    def reason(self) -> str:
        since_s = self.seen.age_s - float(self.named[-1].age_s[-1])
        named = [series.source for series in self.named]
        reason = wording.filtered(self.seen, named, since_s, self.found, self.steps, self._unproven_warming)
        return reason + wording.TAKEN_FOR_NEW * (self._shows_only_change and bool(self.found.used.any()))

    @cached_property
    def usable(self) -> float:
        """What the pack delivers: its weakest cell's health, less what imbalance hides."""
        return float(self.health_of(None).soh[-1] - self.mates.hidden_at(self.found.age_s[-1:])[0][0])

    def health_of(self, position: str | None) -> Fused:
        """One cell's health under all the hypotheses together (6). None stands for the weakest."""
        found, rows = self.found, self.mates.cell_rows(self.found.age_s, position)[:, OF_A_CELL]
        means = (found.means @ rows[:, :, None])[..., 0]
        products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1, 1)
        variances = (found.covariances.reshape(*means.shape, -1) @ products)[..., 0] + 1e-8
        lower, soh, upper = mixture_quantiles(found.chances, means[-1], np.sqrt(variances[-1]), _BAND)
        mean = means @ found.chances
        error = np.sqrt((variances + (means - mean[:, None]) ** 2) @ found.chances)
        below, above = (error * side / Z_90 / error[-1] for side in (soh - lower, upper - soh))
        if warming := self._unproven_warming:  # health is what the pack has delivered, and only its band reaches up
            soh, above = soh - warming, above + warming / Z_90
            below = np.maximum(below - warming / Z_90, np.minimum(below, given.DISCHARGE_BIAS.sd))
        below[-1] = max(below[-1], self._uncontradicted_fall / Z_90)
        return Fused(found.age_s, mean + soh - mean[-1], below, above)
