"""Runs the code of each page while the manual is built, and shows what it prints and draws."""

import contextlib
import doctest
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"```(python|pycon)\n(.*?)```", re.S)


def with_results(text, page, pictures):
    """The text with each block's output and pictures below it. A `pycon` block has its output, which must be right."""
    known = {"__name__": "example"}

    def run(block):
        language, code = block.groups()
        if language == "pycon":
            if doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(code, known, page, "", 0)).failed:
                raise ValueError(f"{page} shows an output that its code does not give")
            return block[0]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(code, page, "exec"), known)
        shown = [block[0], *([f"```text\n{output.getvalue()}```"] if output.getvalue() else [])]
        for number in plt.get_fignums():
            name = f"{re.sub('[^a-z]', '-', page)}-{block.start()}-{number}.png"
            plt.figure(number).savefig(pictures / name, dpi=100)
            shown.append(f"![What this code draws](/{pictures.name}/{name})")
        plt.close("all")
        return "\n\n".join(shown)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DOCS.parent / "examples" / "pump", "examples/pump")
        return BLOCK.sub(run, text)


def _add_results(_app, page, source):
    (DOCS / "_pictures").mkdir(exist_ok=True)
    source[0] = with_results(source[0], page, DOCS / "_pictures")


def setup(app):
    matplotlib.use("agg")
    app.connect("source-read", _add_results)
