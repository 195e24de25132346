import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
WORKFLOW = ROOT / ".github/workflows/ci.yml"


def test_the_workflow_is_valid_and_names_three_systems_and_tests_that_exist():
    schema = ["--builtin-schema", "vendor.github-workflows"]
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema, WORKFLOW], check=True)
    job = yaml.safe_load(WORKFLOW.read_text(encoding="utf-8"))["jobs"]["systems"]
    systems = {name.partition("-")[0] for name in job["strategy"]["matrix"]["os"]}
    assert systems == {"ubuntu", "macos", "windows"}
    paths = [word for word in job["steps"][-1]["run"].split() if word.startswith("tests/")]
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
