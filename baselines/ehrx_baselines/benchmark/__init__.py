"""The suites, and what takes an entrant from a job to a report."""
