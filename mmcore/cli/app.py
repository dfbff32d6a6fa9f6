"""The commands, and what all of them do with errors, warnings and exit codes."""

import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import mmcore
from mmcore.cli import authoring, fitting, predicting
from mmcore.cli.options import Plugins, with_groups
from mmcore.cli.output import say

app = typer.Typer(
    help="Penalised regression by MM algorithms. Exits 0 on success, 1 if a fit did not converge "
    "or a check failed, and 2 on bad input.",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    fitting.fit,
    fitting.path,
    fitting.mixture,
    predicting.predict,
    fitting.demo,
    authoring.plugins,
    authoring.check,
    authoring.new_plugin,
):
    app.command()(with_groups(command))


@app.callback(invoke_without_command=True)
@with_groups
def _before(
    context: typer.Context,
    _: Plugins,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if context.invoked_subcommand is None:
        print(f"mmcore {mmcore.__version__}" if version else context.get_help())


class _Compiling(logging.Handler):
    """Says once why a first run is slow."""

    def emit(self, record: logging.LogRecord) -> None:
        say("compiling kernels, which happens only on first use")
        self.setLevel(logging.CRITICAL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    logger, handler = logging.getLogger("mmcore.compile"), _Compiling()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            return typer.main.get_command(app).main(arguments, "mmcore", standalone_mode=False) or 0
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except typer.Abort:
        return 130
    except MemoryError as error:
        from mmcore.contracts import out_of_memory

        say(f"error: {out_of_memory(error)}")
        return 2
    except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
        say(f"error: {str(error) or type(error).__name__}")
        return 1 if isinstance(error, RuntimeError) else 2
    except Exception as error:
        if not hasattr(error, "format_message"):  # as the argument parser's errors have
            raise
        say(f"error: {error.format_message()}")
        return 2
    finally:
        logger.removeHandler(handler)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")
