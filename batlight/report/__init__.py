"""Self-contained HTML pages on runs, studies, estimates and fleets."""

from batlight.report.page import (
    fleet_report,
    is_report,
    summary,
    write_estimates_report,
    write_report,
)

__all__ = ["fleet_report", "is_report", "summary", "write_estimates_report", "write_report"]
