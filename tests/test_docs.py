"""Every code block in the manual runs, in order, in an empty folder. `.ci/run` runs the README's commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@every_page
def test_code_blocks(page, tmp_path):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "JAXPA_CACHE_DIR": os.environ["JAXPA_TEST_CACHE"],
        "no_proxy": "127.0.0.1",
    }
    script = []
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
        assert language in ("sh", "toml", "python", "text")
        name = code.splitlines()[0].removeprefix("# ")
        if language == "toml" or name.endswith(".py"):
            (tmp_path / name).write_text(code)
        elif language == "python":
            script.append(code)
        elif language == "sh" and page.name != "README.md":
            subprocess.run(["bash", "-ec", code], cwd=tmp_path, env=environment, check=True, timeout=900)
    for path in sorted(set(tmp_path.glob("*.toml")) - {tmp_path / "pyproject.toml"}):
        script.append(f"import jaxpa; assert jaxpa.load({path.name!r}).parameters")
    subprocess.run(
        [sys.executable, "-c", "\n".join(script)], cwd=tmp_path, env=environment, check=True, timeout=900
    )


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]
