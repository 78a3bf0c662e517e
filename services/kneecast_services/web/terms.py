"""The terms of warranties and of contracts, which come from a form or from packs' labels."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated

from pydantic import AfterValidator, Field, ValidationError

from kneecast.errors import BadInput
from kneecast.planning import Limits, Warranty
from kneecast.planning.clocks import parse_time
from kneecast_services.store.views.labels import SIMULATOR_LABELS
from kneecast_services.store.views.records import Text
from kneecast_services.web.planning import LimitsOfUse
from kneecast_services.web.wording import wrong_values

WARRANTY_PREFIX, CONTRACT_LABEL = "warranty_", "contract_kwh"
COMMON_LIMITS = Limits(max_temperature=45, min_temperature=0, max_charge_rate=1, min_soc=10)
"""A pack whose warranty names no limit of use is set against these."""


def is_telling(label_name: str) -> bool:
    """Whether a label says what a pack is or where, so that packs may be found and grouped by it."""
    return not (label_name.startswith(WARRANTY_PREFIX) or label_name in (CONTRACT_LABEL, *SIMULATOR_LABELS))


def _not_a_year(text: str) -> str:
    if re.fullmatch(r"(19|20|21)\d\d", text.strip()):
        raise ValueError(f"give a whole date, such as {text.strip()}-01-01, or seconds as {text.strip()}.0")
    return text


DateText = Annotated[Text, AfterValidator(_not_a_year)]
"""A date, or seconds on a lab clock. A bare year would pass for seconds."""


class Terms(LimitsOfUse):
    """Those of a warranty. As labels, their names begin with `warranty_`."""

    soh: float = 0.8
    years: float | None = None
    cycles: float | None = None
    until: DateText = ""
    allowed_hours: float = Field(default=0.0, ge=0)

    @classmethod
    def of_labels(cls, labels: Mapping[str, str]) -> "Terms":
        """Raises BadInput."""
        try:
            return cls.model_validate(in_labels(labels))
        except ValidationError as error:
            raise BadInput(f"a warranty label is wrong. {wrong_values(error)}") from None

    @property
    def are_given(self) -> bool:
        return bool(self.model_fields_set & set(Terms.model_fields))

    @property
    def have_an_end(self) -> bool:
        return self.years is not None or self.cycles is not None or bool(self.until)

    def warranty(self, conditions: Limits | None = None) -> Warranty:
        """Raises BadInput."""
        until_s = parse_time(self.until) if self.until else None
        return Warranty(self.soh, self.years, until_s, self.cycles, conditions or Limits(), self.allowed_hours)


def in_labels(labels: Mapping[str, str]) -> dict[str, str]:
    """The terms among a pack's labels, by their names in a form."""
    return {name: value for name in Terms.model_fields if (value := labels.get(WARRANTY_PREFIX + name))}


def contract_kwh(labels_of_packs: Iterable[Mapping[str, str]]) -> float | None:
    """What the packs of a site say that it has promised. Raises BadInput if they differ, or give no number."""
    texts = sorted({labels[CONTRACT_LABEL] for labels in labels_of_packs if CONTRACT_LABEL in labels})
    try:
        promised = {float(text) for text in texts}
    except ValueError:
        promised = {0}
    if len(promised) > 1 or not all(0 < kwh < float("inf") for kwh in promised):
        raise BadInput(f"its packs' labels must give one {CONTRACT_LABEL} above 0, and give {', '.join(texts[:4])}")
    return promised.pop() if promised else None
