"""Run the examples of a page of the manual in the current folder: python manual.py PAGE"""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def blocks(page):
    """Return the language and the code of each example that can run."""
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def follow(page, folder):
    """Type the page's examples into one shell, in this Python's environment. Return its exit code and output."""
    steps = (code if language == "sh" else f"python - <<'PYTHON'\n{code}PYTHON\n" for language, code in blocks(page))
    environment = {**os.environ, "PATH": os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])}
    command = ["bash", "-e", "-o", "pipefail", "-c", "".join(steps)]
    with (
        open(log := Path(folder, "terminal.log"), "wb") as terminal,
        subprocess.Popen(
            command, cwd=folder, env=environment, stdout=terminal, stderr=terminal, start_new_session=True
        ) as shell,
    ):
        try:
            return shell.wait(280), log.read_text(encoding="utf-8")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)  # whatever the page has left in the background


if __name__ == "__main__":
    code, said = follow(Path(sys.argv[1]), ".")
    print(said)
    sys.exit(code)
