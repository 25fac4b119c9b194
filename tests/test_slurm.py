"""The scripts in launch/ under a real SLURM."""

import os
import subprocess
import sys

import numpy as np
import pytest
from jobs import contents, result_in, tiny_input
from running import ROOT, needs_mpi
from slurm import MISSING, running_slurm, wait_until

from wpar.cli.main import command

pytestmark = [needs_mpi, pytest.mark.skipif(bool(MISSING), reason=f"SLURM is not installed: no {MISSING}")]

JOB, ARRAY = ROOT / "launch" / "job.sbatch", ROOT / "launch" / "array.sbatch"
LAUNCHERS = {"srun": "", "mpirun": "mpirun --bind-to none"}


@pytest.fixture(scope="module")
def slurm():
    with running_slurm() as cluster:
        yield cluster


def program(folder, module="wpar"):
    path = folder / f"{module}.sh"
    path.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m {module} "$@"\n')
    path.chmod(0o755)
    return {"WPAR": path}


def outputs(folder):
    return "\n".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


def completed(slurm, job, folder):
    tasks = slurm.wait(job)
    assert {task["JobState"] for task in tasks} == {"COMPLETED"}, outputs(folder)
    return tasks


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_two_task_job_is_signalled_requeued_and_finished(slurm, tiny_run, tmp_path, launcher):
    path = tiny_input(tmp_path, "a b; $(touch evaluated)")
    env = program(tmp_path, "pausing") | {"WPAR_LAUNCHER": LAUNCHERS[launcher]}
    job = slurm.submit("--ntasks=2", JOB, "run", path, "--out", "out", "--fresh", cwd=tmp_path, env=env)
    wait_until(lambda: (tmp_path / "paused").exists() or not slurm("squeue", "-h", "-j", job), "the job")
    slurm("scancel", "--batch", "--signal=USR1", job, check=False)
    (task,) = completed(slurm, job, tmp_path)

    result, whole, log = result_in(tmp_path / "out"), result_in(tiny_run), outputs(tmp_path)
    assert task["Restarts"] == "1" and "signal SIGUSR1" in log and "Resuming" in log
    assert result["ranks"] == 2 and result["cycles"] == whole["cycles"] - 2
    assert result["energy_hartree"] == pytest.approx(whole["energy_hartree"], abs=1e-8)
    assert "single writer" not in log and not (tmp_path / "evaluated").exists()


def test_an_array_gives_the_scan_of_one_job_and_repeats_only_what_is_missing(slurm, tmp_path):
    path = tiny_input(tmp_path, mesh=None, accuracy=1e-3)
    scan = ["scan", str(path), "--scale", "0.9:1.1:5", "--out"]

    def submit(tasks):
        job = slurm.submit(f"--array={tasks}", ARRAY, *scan, "array", cwd=tmp_path, env=program(tmp_path))
        completed(slurm, job, tmp_path)

    submit("0,1,3,4")
    assert command(["collect", str(tmp_path / "array")]) == 0
    assert result_in(tmp_path / "array", "eos.json")["missing"] == [1.0]
    before = contents(tmp_path / "array" / "scale-0.950000")
    submit("1-2")
    assert contents(tmp_path / "array" / "scale-0.950000") == before

    assert command([*scan, str(tmp_path / "one")]) == 0
    array, one = (result_in(tmp_path / name, "eos.json") for name in ("array", "one"))
    assert array["missing"] == [] and array["mesh"] == one["mesh"] and len(array["points"]) == 5
    for ours, theirs in zip(array["points"], one["points"], strict=True):
        assert ours == pytest.approx(theirs, abs=1e-11)
    for key in ("lattice_constant_angstrom", "bulk_modulus_gpa"):
        assert one[key] > 0 and array[key] == pytest.approx(one[key], rel=1e-7)


def test_an_array_over_inputs(slurm, tiny_run, tmp_path, capsys):
    inputs = [tiny_input(tmp_path, "first one"), tiny_input(tmp_path, "second.v2", a=3.7)]
    arguments = ["run", *inputs, "--set", "scf.max_cycles=50"]
    completed(
        slurm, slurm.submit("--array=0-1", ARRAY, *arguments, cwd=tmp_path, env=program(tmp_path)), tmp_path
    )
    first, second = (result_in(path.with_suffix(".wpar"))["energy_hartree"] for path in inputs)
    assert (
        first == pytest.approx(result_in(tiny_run)["energy_hartree"], abs=1e-9) and abs(first - second) > 1e-5
    )
    assert command(["collect", str(tmp_path)]) == 0
    table = capsys.readouterr().out
    assert f"{first:.10f}" in table and f"{second:.10f}" in table


@pytest.mark.slow
def test_the_time_limit_stops_a_job_that_asked_for_no_signal(slurm, tmp_path):
    line = f"srun --mpi=pmix {program(tmp_path, 'pausing')['WPAR']} run {tiny_input(tmp_path)}"
    (task,) = slurm.wait(slurm.submit("--time=1", "--wrap", line, cwd=tmp_path))
    assert task["ExitCode"] == "75:0" and "time limit is near" in outputs(tmp_path)


WHO = """#!/bin/sh
"{}" -c 'from wpar.machine.runtime import launched; print(*launched())' >"$1.$SLURM_PROCID"
"""


def test_a_shell_on_a_terminal_runs_once_and_what_it_starts_with_srun_is_ranks(slurm, tmp_path):
    (tmp_path / "who").write_text(WHO.format(sys.executable))
    (tmp_path / "who").chmod(0o755)
    typed = "[ $SLURM_PROCID = 0 ] || exit 0\n"
    typed += "./who shell; srun --overlap -n 2 ./who task; sbatch -n 1 who batch"
    ours, terminal = os.openpty()
    try:
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
        command = ["srun", "--pty", "-n", "2", "/bin/sh", "-c", typed]
        subprocess.run(command, cwd=tmp_path, env=slurm.env, timeout=60, check=True, **streams)
    finally:
        os.close(ours)
        os.close(terminal)
    batch = tmp_path / "batch.0"
    wait_until(lambda: batch.exists() and batch.read_text(), "the batch job", 60)
    seen = {path.name: path.read_text().strip() for path in tmp_path.glob("*.[01]")}
    assert seen == {"shell.0": "1 0", "task.0": "2 0", "task.1": "2 1", "batch.0": "1 0"}


@pytest.mark.parametrize(
    ("name", "key", "first", "second"),
    [
        ("elastic", "stiffness_gpa", "0,2", "0-3"),
        pytest.param("phonons", "gamma_cm1", "1", "1-2", marks=pytest.mark.slow),
    ],
)
def test_an_array_shares_the_geometries_of_a_workflow(slurm, tmp_path, name, key, first, second):
    line = [name, str(tiny_input(tmp_path, accuracy=1e-5)), "--out"]
    for tasks in (first, second):
        assert not (tmp_path / "array" / f"{name}.json").exists()
        job = slurm.submit(f"--array={tasks}", ARRAY, *line, "array", cwd=tmp_path, env=program(tmp_path))
        completed(slurm, job, tmp_path)
    assert "Not done yet: --array=" in outputs(tmp_path) and "done before" in outputs(tmp_path)
    assert command([*line, str(tmp_path / "one")]) == 0
    array, one = (np.array(result_in(tmp_path / folder, f"{name}.json")[key]) for folder in ("array", "one"))
    assert one.max() > 10 and array == pytest.approx(one, abs=1e-3)
