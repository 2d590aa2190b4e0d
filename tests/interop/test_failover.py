"""Which failures lose acknowledged writes, under real Sentinels. `--full` makes it 200 rounds."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support import Lab
from support.failover import Fault, Outcome
from support.network import ISOLATED

# The faults that docs/replication.md says lose nothing, by `min-sync-replicas` with two replicas.
SURVIVED = {1: [Fault.KILL, Fault.ISOLATE], 2: [Fault.KILL, Fault.ISOLATE, Fault.SPLIT]}


def run_group(folder: Path, seed: int, min_sync_replicas: int, faults: list[Fault]) -> Outcome:
    command = [sys.executable, "-m", "support.failover", folder, str(seed), str(min_sync_replicas), *faults]
    # Those who are not root often lack the folder of `ip` and `nft`.
    env = os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
    subprocess.run([*ISOLATED, *command], cwd=Path(__file__).parent, env=env, check=True)
    return Outcome(**json.loads((folder / "outcome.json").read_text()))


@pytest.mark.timeout(3600)
def test_only_asynchronous_replication_loses_acknowledged_writes(lab: Lab, seed: int, full: bool) -> None:
    if full:
        plans = [(wanted, (faults * 25)[:25]) for wanted, faults in SURVIVED.items()] * 4
        plans.append((0, SURVIVED[2] * 3))
    else:
        plans = [(1, [Fault.KILL]), (2, [Fault.SPLIT]), (0, [Fault.ISOLATE])]
    with ThreadPoolExecutor(len(plans)) as pool:
        runs = [pool.submit(run_group, lab.folder(), seed + at, *plan) for at, plan in enumerate(plans)]
    outcomes = [(wanted, run.result()) for (wanted, _), run in zip(plans, runs, strict=True)]
    for wanted, outcome in outcomes:
        print(f"min-sync-replicas {wanted}: {outcome}")
    for wanted, outcome in outcomes:
        assert (outcome.lost > 0, outcome.refused_but_kept) == (wanted == 0, 0)
