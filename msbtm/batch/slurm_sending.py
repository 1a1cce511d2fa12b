"""Send tasks to Slurm, in as many arrays as the site's limits need and as far as its queue has room.

Limits come from slurm.conf, associations and every kind of QOS, and some count other people's jobs.
So they are not read, but found with `sbatch --test-only`.
"""

import dataclasses
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from msbtm.batch.slurm import Submission, clusters_of
from msbtm.batch.slurm_client import COMMAND_SECONDS, ask, refusal_of
from msbtm.batch.slurm_queue import ArrayJob, logs_of, note_cluster, queued_on
from msbtm.errors import InputError, RunError
from msbtm.storage.files import write_whole
from msbtm.storage.folder import Folder
from msbtm.storage.locks import take_lock

_ARRAY_LIMIT = "MaxArraySize"
# Slurm's words for a list of indices that goes too high, or holds too many, or is too long to write down
_ARRAY_REFUSED = re.compile(r"Invalid job array specification|parameter too long")
_SUBMIT_LIMIT = re.compile(r"\w*(?:Max|Grp)SubmitJob\w*")
_CONTROLLER_FULL = re.compile(r"Resource temporarily unavailable|job queue full|Unable to create job record")


@dataclass
class Receipt:
    """The jobs that Slurm accepted, and the number of tasks in them."""

    jobs: list[ArrayJob] = field(default_factory=list)
    tasks: int = 0
    full: str = ""  # The name of the queue's limit, if that kept tasks back

    @property
    def named_jobs(self) -> str:
        names = [job.number + (f" on {job.cluster}" if job.cluster else "") for job in self.jobs]
        return f"job{'s' * (len(names) > 1)} {', '.join(names)}"


@contextmanager
def submitting(folder: Folder) -> Iterator[None]:
    """Hold a lock, so that two submissions at once cannot both send the same task."""
    logs_of(folder).mkdir(exist_ok=True)
    with (logs_of(folder) / "submit.lock").open("a") as file:
        take_lock(file, 2 * COMMAND_SECONDS, f"Another submission to {folder.path} is under way. Try again later.")
        yield


def send(whole: Submission) -> Receipt:
    """Send the tasks in order, until all are sent or the queue is full. Call this inside `submitting`."""
    receipt, size = Receipt(), 0
    if not whole.tasks:
        return receipt
    write_whole(whole.script_path, whole.script())
    # Slurm throttles each array by itself, so throttled arrays must follow one another.
    throttled = whole.resources.throttle
    earlier = sorted({each.job for each in queued_on(whole.folder, clusters_of(whole.resources))}) if throttled else []
    try:
        while receipt.tasks < len(whole.tasks) and not receipt.full:
            after = earlier + receipt.jobs if throttled else []
            rest = dataclasses.replace(whole, tasks=whole.tasks[receipt.tasks :], after=after)
            array, limit = _largest_array(rest, likely=size)
            if array.tasks:
                receipt.jobs.append(_send_array(array))
                receipt.tasks, size = receipt.tasks + len(array.tasks), len(array.groups)
            receipt.full = "" if limit == _ARRAY_LIMIT else limit
    except (InputError, RunError) as error:
        if receipt.jobs:
            raise type(error)(f"Submitted {receipt.tasks} tasks as {receipt.named_jobs}, but then: {error}") from None
        raise
    return receipt


def _largest_array(rest: Submission, likely: int) -> tuple[Submission, str]:
    """Bisect for the most groups that Slurm would take now. Return them, and the limit that refuses one more.

    `likely` is the size of the previous array, which is tried early.
    """
    if rest.groups[0] and _limit_against(rest.first(1)) == _ARRAY_LIMIT:
        rest = dataclasses.replace(rest, offset=rest.groups[0])
    taken, refused, limit = 0, len(rest.groups) + 1, ""
    while refused - taken > 1:
        guesses = (len(rest.groups), likely, likely + 1, (taken + refused) // 2)
        count = next(guess for guess in guesses if taken < guess < refused)
        if against := _limit_against(rest.first(count)):
            refused, limit = count, against
        else:
            taken = count
    # If even an array of one is refused as too large, size is not the cause. Send it, to get Slurm's real reason.
    return rest.first(taken or int(limit == _ARRAY_LIMIT)), limit


def _limit_against(array: Submission) -> str:
    """Return the name of the limit that a trial submission exceeds, or ''.

    Other refusals are left to the real submission, since a trial also fails for nodes that are only down for now.
    """
    answer = ask([*array.command(), "--test-only", *array.script_arguments()])
    if not answer.returncode:
        return ""
    if _ARRAY_REFUSED.search(answer.stderr):
        return _ARRAY_LIMIT
    if named := _SUBMIT_LIMIT.search(answer.stderr):
        return named[0]
    return "MaxJobCount" if _CONTROLLER_FULL.search(answer.stderr) else ""


def _send_array(array: Submission) -> ArrayJob:
    array.link_logs()
    answer = ask([*array.command(), *array.script_arguments()])
    if answer.returncode:
        if _SUBMIT_LIMIT.search(answer.stderr) or _CONTROLLER_FULL.search(answer.stderr):
            raise RunError("The queue has just filled. Run the same command later to send the rest.")
        if "Invalid job array" in answer.stderr:
            raise InputError("This cluster allows no job arrays. Use your own script, such as slurm/single_node.sh.")
        raise InputError(f"{refusal_of(answer)} Correct the [slurm] table and submit again.")
    number, _, cluster = answer.stdout.strip().rpartition("\n")[2].partition(";")
    if not (cluster and clusters_of(array.resources)):
        return ArrayJob(number, "")
    note_cluster(array.folder, cluster)
    return ArrayJob(number, cluster)
