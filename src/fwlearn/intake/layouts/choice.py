"""Pick the layout that a call asks for. Every layout is listed here."""

from collections.abc import Callable
from typing import Any

from fwlearn.core.fixed_effects import WithinLevels
from fwlearn.core.panel import CrossSectionsOptions, PanelOptions
from fwlearn.core.visits import PersonTime, WideVisits
from fwlearn.estimands.base import Estimand
from fwlearn.intake.layouts.base import Layout
from fwlearn.intake.layouts.panel.layout import PanelLayout
from fwlearn.intake.layouts.panel.sections import CrossSectionsLayout
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.layouts.target.layout import TargetLayout
from fwlearn.intake.layouts.visits.person_time import PersonTimeLayout
from fwlearn.intake.layouts.visits.wide import WideVisitsLayout
from fwlearn.intake.layouts.within import WithinLayout

# This gives the class that serves each type of `TableReading.layout`.
LAYOUTS: dict[type, Callable[[Any], Layout]] = {
    PanelOptions: PanelLayout,
    CrossSectionsOptions: CrossSectionsLayout,
    WithinLevels: WithinLayout,
    WideVisits: WideVisitsLayout,
    PersonTime: PersonTimeLayout,
}


def layout_for(estimand: Estimand, has_target: bool) -> Layout:
    """Choose how the table's rows are to be turned into the units that are scored."""
    # An estimand that needs a special shape of table, such as a panel, gives options for it.
    layout_options = estimand._table_reading().layout
    if layout_options is not None:
        return LAYOUTS[type(layout_options)](layout_options)
    return TargetLayout() if has_target else PlainLayout()
