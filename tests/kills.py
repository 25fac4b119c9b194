"""Kill a run at a seeded moment, and resume it on another number of ranks."""

import random
import re
import time
from dataclasses import dataclass

from jobs import result_in
from running import finish, kill, run_cli, start

CYCLE = re.compile(r"^ *\d+(?:×\d+)* +\d+ +-\d+\.\d+", re.MULTILINE)


@dataclass(frozen=True)
class Outcome:
    ranks: tuple[int, int]
    logged: int  # cycles that the killed run had reported
    inside_write: bool  # it left half a checkpoint behind
    repeated: int  # cycles beyond those of the uninterrupted run
    error: float


def _cycles(folder):
    log = folder / "wpar.log"
    return len(CYCLE.findall(log.read_text(errors="replace"))) if log.exists() else 0


def kill_and_resume(path, folder, whole, seed):
    """`whole` is the uninterrupted run's result.json. Odd seeds aim at a write."""
    dice = random.Random(seed)
    ranks = tuple(dice.sample([1, 2, 3], 2))
    after = dice.randrange(whole["cycles"] - 1)
    delay = dice.random() * whole["timings_s"]["total"] / whole["cycles"]
    arguments = ["run", path, "--out", folder]
    process, end = start(["-m", "wpar", *arguments], ranks[0]), time.monotonic() + 300

    def wait_for(condition):
        while not condition() and process.poll() is None and time.monotonic() < end:
            time.sleep(0.001)

    try:
        wait_for(lambda: (folder / "result.json").exists() and _cycles(folder) >= after)
        if seed % 2:
            wait_for(lambda: any(folder.glob("checkpoint.h5.*.tmp")))
            delay = 0.002 * dice.random()
        time.sleep(delay)
    finally:
        kill(process)
    killed = finish(process)
    assert killed.returncode in (0, -9), killed.stderr
    logged, inside_write = _cycles(folder), any(folder.glob("checkpoint.h5.*.tmp"))

    resumed = run_cli(arguments, ranks[1])
    assert resumed.returncode == 0 and "damaged" not in resumed.stdout, resumed.stdout + resumed.stderr
    result = result_in(folder)
    repeated = logged + result["cycles"] - whole["cycles"]
    return Outcome(ranks, logged, inside_write, repeated, result["energy_hartree"] - whole["energy_hartree"])
