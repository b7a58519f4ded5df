#!/usr/bin/env bash
# A server as a Slurm job. What follows the script's name goes to `mlipd serve`:
#
#   sbatch --gpus=1 deploy/slurm.sh --device cuda --model my.model
#
# Clients need the files `token` and `address` in the folder mlipd-JOB. The second appears once the models are loaded.
#
#SBATCH --job-name=mlipd
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=24:00:00
#SBATCH --signal=B:TERM@60
set -euo pipefail

folder=mlipd-${SLURM_JOB_ID:?submit this script with sbatch}

# The folder is private, since every user of the cluster can reach the port. A requeued job finds its old one.
install -d -m 700 "$folder"
rm -f "$folder/address"
token=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
echo "$token" >"$folder/token"
printf '[[tokens]]\nname = "job-%s"\ntoken = "%s"\n' "$SLURM_JOB_ID" "$token" >"$folder/tokens.toml"

announce() {
    read -r line || return 0
    echo "$SLURMD_NODENAME:${line##*:}" >"$folder/address.partial"
    mv "$folder/address.partial" "$folder/address"
    echo "$line"
    cat
}

# Any free port, since jobs share nodes.
export MLIPD_LISTEN=${MLIPD_LISTEN:-0.0.0.0:0}
# The server takes the shell's place, so that Slurm's signal reaches it, and only once.
exec mlipd serve --tokens="$folder/tokens.toml" "$@" > >(announce)
