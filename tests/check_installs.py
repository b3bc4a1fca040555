"""Install a wheel, an sdist and the git repository, and run the README's code in each.

Each gets a new environment, outside the checkout, with the required dependencies alone.
"""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def readme_code():
    return "\n".join(
        re.findall(
            r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
        )
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run(
            [sys.executable, "-m", "build", "-q", "-o", folder, ROOT], check=True
        )
        (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
        for index, source in enumerate([wheel, sdist, f"git+{ROOT.as_uri()}"]):
            venv.create(home := folder / f"environment{index}", with_pip=True)
            python = home / "bin" / "python"
            subprocess.run(
                [python, "-m", "pip", "install", "--quiet", source], check=True
            )
            assert list(home.glob("lib/*/site-packages/sklearn_vecchia/py.typed"))
            subprocess.run(
                [python, "-W", "error", "-c", readme_code()], cwd=home, check=True
            )
            print(f"ok: {source}")


if __name__ == "__main__":
    main()
