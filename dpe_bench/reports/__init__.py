"""From results to statistics, tables and pages."""
