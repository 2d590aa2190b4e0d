"""What the interop tests share: processes, a plain client, generated commands and data comparison."""

from .contents import assert_same_contents, contents
from .generator import Generator, fill
from .processes import ROOT, Kind, Lab, Process, Server, eventually, free_port, run
from .resp import Connection, Error

__all__ = [
    "ROOT",
    "Connection",
    "Error",
    "Generator",
    "Kind",
    "Lab",
    "Process",
    "Server",
    "assert_same_contents",
    "contents",
    "eventually",
    "fill",
    "free_port",
    "run",
]
