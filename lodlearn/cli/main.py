"""The `lodlearn` command. It imports nothing heavy before it knows what to run."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

from lodlearn.cli.process import spare_from_collection, tune_memory

COMMANDS = {
    "train": "learn a model: [data.path=FILE] [output_dir=DIR] [recipe=paper] [model.ell=2]",
    "simulate": "predict: checkpoint=CKPT output=FILE, and input=FILE or boundary=FORMULA source=FORMULA",
    "evaluate": "score a model on further measurements: checkpoint=CKPT input=FILE",
    "compare": "tabulate the runs under a folder, best first: runs=FOLDER [output=FILE.csv]",
    "export": "write the matrices, or the conductivity for ParaView: checkpoint=CKPT output=S.mtx or FILE.vtk",
    "inspect": "say what a file of measurements holds, and draw it: input=FILE",
    "generate": "make synthetic measurements: [medium.path=FILE] [coarse_cells=[16,16]] output=FILE or SURVEY.dat",
    "lod": "write the LOD matrix of a known medium: medium.path=FILE coarse_cells=[8,8] output=S.mtx",
}


def usage() -> str:
    commands = "\n".join(f"  {name:10}{text}" for name, text in COMMANDS.items())
    return f"Usage: lodlearn COMMAND key=value ...\n\n{commands}\n\n`lodlearn COMMAND --help` lists a command's keys."


def main(arguments: list[str] | None = None) -> int:
    command, *words = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "help"):
        print(usage())
        return 0
    if command == "--version":
        from importlib.metadata import version

        print(f"lodlearn {version('lodlearn')}")
        return 0
    if command not in COMMANDS:
        return _fail(f"There is no command {command!r}. Choose one of {', '.join(COMMANDS)}.")

    from lodlearn.cli.launch import launch

    return exit_status(command, lambda: launch(command, words))


def exit_status(command: str, action: Callable[[], object]) -> int:
    """Runs the action, with its warnings and errors as short messages."""
    from lodlearn.errors import InputError
    from lodlearn.limits import lack_of_memory

    for stream in (sys.stdout, sys.stderr):
        # A legacy console has no ℓ; that must not end a run.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            action()
    except Exception as error:
        if (message := lack_of_memory(error)) is None and not isinstance(error, InputError | OSError):
            raise
        return _fail(message or str(error))
    except KeyboardInterrupt:
        advice = " Repeat the command with resume=true and this output_dir to continue." if command == "train" else ""
        print(f"Interrupted.{advice}", file=sys.stderr)
        return 130
    return 0


def run() -> NoReturn:
    """As a process of its own."""
    tune_memory()
    status = main()
    spare_from_collection()
    sys.exit(status)


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return 2


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
