"""Logs written on the spot."""

import tempfile
from pathlib import Path

import jaxpa as pa


def read(content, *arguments, **options):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "log.csv").write_text(content, "utf-8")
        return pa.read_log(path, *arguments, **options).tolist()
