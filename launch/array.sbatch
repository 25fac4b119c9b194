#!/bin/bash
# One task for each geometry of scan, phonons or elastic, or for each of a list of inputs; tasks count from 0:
#   sbatch --array=0-8 launch/array.sbatch scan examples/lih.toml --scale 0.96:1.04:9
#   sbatch --array=0-2 launch/array.sbatch run a.toml b.toml c.cif --basis pob-tzvp-rev2
# Submit the same line again to run what is missing; finished tasks end at once.
# WPAR names the program if it is not on PATH; WPAR_LAUNCHER=mpirun replaces srun.
#SBATCH --job-name=wpar
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120

# Load your site's MPI module here.
PATH=$PATH:$PWD/.venv/bin # where launch/setup puts wpar, for jobs submitted from the clone

: "${SLURM_ARRAY_TASK_ID:?submit this script with --array}"
if [[ $1 == run ]]; then # this task's input; its output folder goes beside it
    shift
    inputs=()
    while [[ $# -gt 0 && $1 != -* ]]; do inputs+=("$1"); shift; done
    input=${inputs[SLURM_ARRAY_TASK_ID]:?there are fewer inputs than tasks}
    name=$(basename -- "$input")
    set -- run "$input" "$@" --out "$(dirname -- "$input")/${name%.*}.wpar"
fi

read -ra launcher <<<"${WPAR_LAUNCHER:-srun --mpi=pmix}"
exec "${launcher[@]}" "${WPAR:-wpar}" "$@"
