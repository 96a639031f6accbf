"""What the commands share."""

import contextlib
import os
import sys
from typing import Any, NoReturn

import typer

SYSTEM_ERROR, BAD_INPUT, FAILED_SEEDS = 1, 2, 3


def option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description)


def fail(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)


def cache_compilations() -> None:
    """Keep compiled programs between commands, unless JAX has been told where to."""
    import jax
    import platformdirs

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("pacjax") / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
