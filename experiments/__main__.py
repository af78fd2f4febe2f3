"""`python -m experiments [--quick]` runs every experiment but the benchmark."""

from importlib import import_module

from .common import quick_mode

SCRIPTS = """
liu_tu tu_sun tang_chen_han wang_zheng tu_song_lou estimators spsa coverage variance_reduction long_logs
projects
"""

quick = quick_mode(__doc__)
for name in SCRIPTS.split():
    import_module(f"experiments.{name}").main(quick)
