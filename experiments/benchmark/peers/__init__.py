"""The programs that the benchmark measures jaxpa against."""
