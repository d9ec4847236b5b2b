#!/bin/bash
# One node, going on from the checkpoint whenever the job is requeued:  sbatch one-node.sh params.yaml
#SBATCH --job-name=breedreml
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@300

# srun delivers the signal, five minutes before the time limit, to breedreml and not to this script.
srun --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" breedreml run "$1" --resume
status=$?
if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
