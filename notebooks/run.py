"""Execute the notebooks with this interpreter, and fail on any error. `--write` refreshes their saved outputs."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

FOLDER = Path(__file__).resolve().parent
CELL_TIMEOUT_SECONDS = 600


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folder to search, the only kernel is ipykernel's own, which runs sys.executable.
    manager = AsyncKernelManager(kernel_name=NATIVE_KERNEL_NAME, kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(
        notebook, km=manager, timeout=CELL_TIMEOUT_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as profile:
        if os.name == "posix":
            manager.transport, manager.ip = "ipc", os.path.join(profile, "kernel")  # opens no port
        # A personal IPython profile, or a backend such as Agg, would change or drop the figures.
        settings = {"IPYTHONDIR": profile, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        settings["TQDM_DISABLE"] = "1"  # progress bars are not worth storing
        return client.execute(cleanup_kc=True, env=os.environ | settings)


def outputs(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def has_figures(notebook: nbformat.NotebookNode) -> bool:
    return any("image/png" in output.get("data", {}) for output in outputs(notebook))


def reason_not_to_write(notebook: nbformat.NotebookNode) -> str | None:
    if not has_figures(notebook):
        return "it drew no figure. If it needs real data, set XQCVX_DATA to the folder that holds them."
    if noise := "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr"):
        return f"it wrote to stderr, which may show local paths:\n{noise}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="the notebooks to run (default: all)")
    parser.add_argument("--write", action="store_true", help="save the new outputs in the files")
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(FOLDER.glob("*.ipynb"))
    if not paths:
        parser.error(f"there is no notebook in {FOLDER}")
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"there is no file {', '.join(missing)}")

    failures = 0
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name} failed: {error}", file=sys.stderr)
            failures += 1
            continue
        remark = "" if has_figures(notebook) else ", and drew no figure"
        print(f"{path.name} ran in {time.perf_counter() - start:.0f} s{remark}", flush=True)
        if not arguments.write:
            continue
        if reason := reason_not_to_write(notebook):
            print(f"{path.name} was not written: {reason}", file=sys.stderr)
            failures += 1
        else:
            nbformat.write(notebook, path)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
