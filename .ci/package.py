"""Install pacjax as users do, in clean environments outside the checkout, and use it there.

A wheel is installed with every dependency at its lower bound. The last commit is installed from a
git URL with the newest dependencies, on the Python that is given as the argument.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TYPED = """\
from typing import assert_type
import jax
import pacjax as pj
assert_type(pj.simulate(jax.random.key(0), pj.generators.L0(3), pj.policies.Greedy(), 5), pj.Run)
"""


def lower_bounds() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [text.replace(">=", "==") for text in project["dependencies"] + project["optional-dependencies"]["cluster"]]


def check(python: str, folder: Path, requirements: list[str]) -> None:
    def run(program: str, *arguments: object) -> None:
        print("+", program, *arguments, flush=True)
        subprocess.run([folder / "venv" / "bin" / program, *map(str, arguments)], cwd=folder, check=True)

    subprocess.run([python, "-m", "venv", folder / "venv"], check=True)
    run("python", "--version")
    run("pip", "install", "--quiet", "--disable-pip-version-check", "mypy", *requirements)
    run("pacjax", "run", "quickstart", "--set", "horizon=500")
    run("pacjax", "fit", ROOT / "examples" / "synthetic_sales.csv", "--out", "results/fit")
    for name in "quickstart", "fit":
        if not (folder / "results" / name / "report.html").is_file():
            raise SystemExit(f"results/{name}/report.html is missing.")
    run("mypy", "-c", TYPED)


def main(newest_python: str = sys.executable) -> None:
    if newest_python == "--lower-bounds":
        print(*lower_bounds(), sep="\n")
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, ROOT], check=True)
        (wheel,) = folder.glob("*.whl")
        check(sys.executable, folder / "wheel", [str(wheel), *lower_bounds()])
        check(newest_python, folder / "git", [f"git+{ROOT.as_uri()}"])


if __name__ == "__main__":
    main(*sys.argv[1:])
