"""From totals to answers: intervals, warm-up, stopping, diagnostics, and readings of single paths."""
