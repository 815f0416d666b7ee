"""From decisions to metrics, statistics, figures and the report. None of it is public."""
