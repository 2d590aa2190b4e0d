"""The released build, whose programs and data every later build must keep working with."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from .processes import ROOT, Kind, Lab, Server

COMMIT = "e1f6ded"


def released_binary() -> Path:
    """The one that INTEROP_RELEASED names, or else a debug build that is kept in the cache."""
    if given := os.environ.get("INTEROP_RELEASED"):
        return Path(given)
    cache = Path(os.environ["INTEROP_CACHE"])
    binary = cache / f"skerry-{COMMIT}"
    with (cache / "released.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not binary.exists():
            _build(binary)
    return binary


def _build(binary: Path) -> None:
    """Builds in the project's target folder, where most of the dependencies are compiled already."""
    target = ROOT / os.environ.get("CARGO_TARGET_DIR", "target")
    with tempfile.TemporaryDirectory() as source:
        archive = subprocess.check_output(["git", "archive", COMMIT], cwd=ROOT)
        subprocess.run(["tar", "--extract", "--touch"], cwd=source, input=archive, check=True)
        # Under its own name, it would replace the binary that is being tested.
        manifest = Path(source, "Cargo.toml")
        manifest.write_text(manifest.read_text().replace('"skerry"', '"skerry-released"'))
        build = ["cargo", "build", "--locked", "--workspace", "--bin", "skerry-released"]
        # Nor may its library pass for the present one, and cargo tells the two apart only by profile.
        profile = ["--config", "profile.dev.package.skerrydb.codegen-units=15"]
        env = {**os.environ, "CARGO_INCREMENTAL": "0"}
        subprocess.run([*build, *profile, "--target-dir", target], cwd=source, env=env, check=True)
    shutil.copy(target / "debug/skerry-released", binary.with_suffix(".part")).rename(binary)


def start_released(lab: Lab, *args: str | int | Path, dir: Path | None = None) -> Server:
    server = Server(lab, Kind.SKERRY, dir or lab.folder())
    server.binary = str(released_binary())
    server.start(*args)
    return server
