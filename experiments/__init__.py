"""The five papers, the comparisons of estimators, and the benchmarks."""
