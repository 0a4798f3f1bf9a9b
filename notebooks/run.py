"""Execute the notebooks and store their output, or with --quick only check that they run.

A notebook fails if a cell raises, warns, or prints a path of this machine.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
CELL_SECONDS = 900
PROGRESS_BAR = re.compile(r"\s*\d+%\|.*\]\s*")


def execute(notebook: nbformat.NotebookNode, scratch: str, quick: bool) -> None:
    # With no folders to search, the kernel is this interpreter's and never one the user installed.
    manager = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    if os.name == "posix":
        manager.transport, manager.ip = "ipc", str(Path(scratch, "kernel"))
    environment = os.environ | {"WFJAX_QUICK": str(int(quick)), "IPYTHONDIR": scratch}
    environment.pop("MPLBACKEND", None)  # Any other backend would leave the figures out.
    client = NotebookClient(
        notebook, manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    client.execute(cwd=scratch, env=environment, cleanup_kc=True)


def blemishes(notebook: nbformat.NotebookNode) -> Iterator[str]:
    """Each line of output that is a warning or holds a local path."""
    paths = [str(path) + os.sep for path in (FOLDER.parent, sys.prefix, tempfile.gettempdir())]
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            for line in filter(str.strip, text.splitlines()):
                warned = output.get("name") == "stderr" and not PROGRESS_BAR.fullmatch(line)
                if warned or any(path in line for path in paths):
                    yield f"cell {cell.execution_count}: {line}"


def run(path: Path, quick: bool) -> list[str]:
    """Execute one notebook and return its faults. If it has any, its file is left as it was."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            execute(notebook, scratch, quick)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            return [str(error)]
        if not (faults := list(blemishes(notebook))):
            nbformat.write(notebook, Path(scratch, path.name) if quick else path)
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument(
        "--quick", action="store_true", help="run at a reduced size, into a temporary folder"
    )
    options = parser.parse_args()
    if missing := [str(path) for path in options.notebooks if not path.is_file()]:
        parser.error(f"no such notebook: {', '.join(missing)}")

    failed = False
    for path in options.notebooks or sorted(FOLDER.glob("*.ipynb")):
        start = time.perf_counter()
        faults = run(path, options.quick)
        verdict = "FAILED" if faults else "ok"
        print(f"{path.name}: {verdict}, {time.perf_counter() - start:.0f} s", flush=True)
        for fault in faults:
            print(fault, file=sys.stderr)
        failed = failed or bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
