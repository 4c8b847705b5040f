"""Which fixed-speed pumps run, and when: a mixed-integer program over the horizon."""

from wdn_rmpc.control.timetable.formulation import Brief
from wdn_rmpc.control.timetable.search import Timetable, Timetabler

__all__ = ["Brief", "Timetable", "Timetabler"]
