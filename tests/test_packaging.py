import json
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_holds_the_studies_and_runs_outside_the_checkout(tmp_path, environment):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/jaxwhale/report/report.html").is_file()
    script = "import json, jaxwhale as jw; print(json.dumps([jw.__file__, jw.load('egi-fin').free]))"
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path / "site", env=environment)
    location, free = json.loads(output)
    assert Path(location).is_relative_to(tmp_path)
    assert "K_EG" in free
