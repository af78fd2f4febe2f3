"""What every layer uses: errors, limits, pytrees, expressions, streams and results. It knows no model."""
