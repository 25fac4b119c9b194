#!/bin/bash
# Runs one wpar command, and requeues itself until that is done:
#   sbatch --ntasks=16 launch/job.sbatch run examples/diamond.toml
# WPAR names the program if it is not on PATH; WPAR_LAUNCHER=mpirun replaces srun.
#SBATCH --job-name=wpar
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load your site's MPI module here.
PATH=$PATH:$PWD/.venv/bin # where launch/setup puts wpar, for jobs submitted from the clone

restarts=${SLURM_RESTART_COUNT:-0}
arguments=()
for argument in "$@"; do # --fresh is meant for the first start only
    [[ $argument == --fresh && $restarts -gt 0 ]] || arguments+=("$argument")
done

# Bash runs a trap only while it waits, so wpar goes into the background.
read -ra launcher <<<"${WPAR_LAUNCHER:-srun --mpi=pmix}"
"${launcher[@]}" "${WPAR:-wpar}" "${arguments[@]}" &
child=$!
trap 'warned=1 again=1; kill -USR1 $child' USR1
again=1
while ((again)); do again=0; wait $child; status=$?; done

# 75 asks to be resumed. A warning that comes while the ranks are still starting kills them instead.
if [[ $status == 75 || ($warned && $status != [023]) ]]; then
    if ((restarts < ${WPAR_MAX_RESTARTS:-50})); then
        task=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        scontrol requeue "${task:-$SLURM_JOB_ID}"
    else
        echo "Not done after $restarts restarts: give the job more time or more ranks." >&2
    fi
fi
exit $status
