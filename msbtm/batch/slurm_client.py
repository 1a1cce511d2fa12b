"""Run Slurm's commands in an environment without the variables of an enclosing job, which would mislead them."""

import os
import re
import shutil
import subprocess

from msbtm.errors import InputError, RunError

COMMAND_SECONDS = 150  # sbatch retries a full queue for two minutes.
CLUSTER_VARIABLES = ("SLURM_CLUSTERS", "SBATCH_CLUSTERS")  # In sbatch's order of preference

# These variables describe the enclosing job. Each version of Slurm adds more, so whole families are dropped.
_OF_A_JOB = re.compile(
    r"(SLURMD?_|SRUN_|PMI[2X]?_|OMPI_COMM_WORLD_|SBATCH_MEM_BIND).*"
    r"|(CUDA|ROCR)_VISIBLE_DEVICES|GPU_DEVICE_ORDINAL|ZE_AFFINITY_MASK"
)
# These are kept even so: the user or the site sets them, and Slurm does not derive them from a job's request.
_ON_PURPOSE = re.compile(
    r"SLURM_(CONF|CONF_SERVER|JWT|SACK_\w+|ACCOUNT|PARTITION|QOS|RESERVATION|TIMELIMIT|WCKEY"
    r"|DEBUG_FLAGS|TIME_FORMAT|EXIT_ERROR|EXIT_IMMEDIATE)|PMI_(FANOUT\w*|TIME)|PMIX_MCA_\w+"
)


def require_slurm() -> None:
    if not shutil.which("sbatch"):
        raise InputError("sbatch was not found. Submit from a cluster's login node, or use `msbtm run` to run here.")


def ask(command: list[str], **variables: str) -> subprocess.CompletedProcess[str]:
    """Run a Slurm command with these extra environment variables, and capture its output."""
    environment = _environment() | variables
    try:
        return subprocess.run(command, env=environment, capture_output=True, errors="replace", timeout=COMMAND_SECONDS)
    except subprocess.TimeoutExpired:
        raise RunError(f"{command[0]} did not answer in {COMMAND_SECONDS} s. Try again later.") from None


def refusal_of(answer: subprocess.CompletedProcess[str]) -> str:
    return f"{answer.args[0]} refused: {' '.join(answer.stderr.split())[:400].rstrip('.')}."


def _environment() -> dict[str, str]:
    # A user's defaults for squeue could hide queued tasks, or list ended ones. Clusters are named in arguments.
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("SQUEUE_") and name not in CLUSTER_VARIABLES
    }
    job = kept.get("SLURM_JOB_ID") or kept.get("SLURM_JOBID")
    if not job:
        return kept
    # sbatch would pass this job's variables on, and the new job's srun would obey them.
    if job in re.findall(r"\d+", kept.get("TMPDIR", "")):
        del kept["TMPDIR"]  # The site removes it when this job ends.
    return {name: value for name, value in kept.items() if _ON_PURPOSE.fullmatch(name) or not _OF_A_JOB.fullmatch(name)}
