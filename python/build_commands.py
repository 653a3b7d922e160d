"""Builds farmem, memserver and fltrace with Cargo, and adds them to the wheel.

They are installed as they are, with no Python in front, so that a job keeps its process id and
its signals. FARMEM_BIN names a directory of commands that are built already, and
FARMEM_CARGO_FLAGS adds flags to `cargo install`, such as `--features rdma`.
"""

from __future__ import annotations

import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

COMMANDS = ("farmem", "memserver", "fltrace")


def platform_tag() -> str:
    """The commands need no newer glibc than the one that they were built with."""
    library, version = platform.libc_ver()
    if (platform.system(), platform.machine(), library) != ("Linux", "x86_64", "glibc"):
        raise SystemExit("farmem runs only on x86-64 Linux with glibc")
    major, minor = version.split(".")[:2]
    return f"manylinux_{major}_{minor}_x86_64"


def compile_commands(checkout: Path, prefix: Path) -> Path:
    for tool in ("cargo", "cc", "make"):
        if shutil.which(tool) is None:
            raise SystemExit(
                f"building farmem needs {tool}, which is not on PATH\n"
                "  fix: install Rust (https://rustup.rs), a C compiler and make,"
                " or install a wheel"
            )
    flags = shlex.split(os.environ.get("FARMEM_CARGO_FLAGS", ""))
    install = ["cargo", "install", "--locked", "--no-track", "--path", "cli"]
    subprocess.run([*install, "--root", str(prefix), *flags], cwd=checkout, check=True)
    return prefix / "bin"


class Commands(BuildHookInterface):  # type: ignore[type-arg]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        build_data.update(pure_python=False, tag=f"py3-none-{platform_tag()}")
        self.work = tempfile.TemporaryDirectory()
        checkout, work = Path(self.root), Path(self.work.name)
        given = os.environ.get("FARMEM_BIN")
        built = checkout / given if given else compile_commands(checkout, work)
        for name in COMMANDS:
            stripped = str(work / name)
            strip = ["strip", "--strip-debug", "-o", stripped, str(built / name)]
            subprocess.run(strip, check=True)
            build_data["shared_scripts"][stripped] = name

    def finalize(
        self, version: str, build_data: dict[str, Any], artifact_path: str
    ) -> None:
        self.work.cleanup()
