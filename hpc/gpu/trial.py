"""The order of the parts, and their shares of the time."""

import contextlib
import os
import time

from hpc.gpu.agreement import against_the_cpu
from hpc.gpu.cases import CASES
from hpc.gpu.machine import has_nvidia_card
from hpc.gpu.processes import Part, run_parts
from hpc.gpu.rows import FAILED, failed, skipped
from hpc.gpu.sizes import ON_CPUS, ON_GPUS

# Shares of the whole time: the most for a part of each kind, and that by which the untimed ones must all have ended
_SHORT_PART, _UNTIMED_PART, _TIMED_PART, _UNTIMED_END = 0.15, 0.5, 0.3, 0.62
_CARD_BYTES_A_PROCESS = 3 * 2**30  # Its CUDA context, and the room in which XLA tries kernels
_EXTRA_STEPS = 2  # A timed part also evaluates the start, and takes a step to warm up.
_SHARING = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}  # Else the first process takes 75% of each card.
_ON_THE_CPU = {"JAX_PLATFORMS": "cpu"}
_COMPARISON, _RATES, _RESUMING = "comparison with the CPU", "the machine's rates", "kill and resume"


class Trial:
    def __init__(self, report, scratch, seconds):
        self._report, self._scratch, self._seconds, self._began = report, scratch, seconds, time.monotonic()
        # A cache is needed to compile ahead. Unless the user names one it is empty, so compiling takes its full time.
        cache = os.environ.get("MSBTM_CACHE") or "off"
        self._variables = {
            "MSBTM_CACHE": str(scratch / "cache") if cache == "off" else cache,
            "JAX_NUM_CPU_DEVICES": "2",
            "OPENBLAS_NUM_THREADS": "1",
            "SLURM_STEP_NUM_TASKS": "1",  # Under srun, the command would wait for other tasks.
        }

    def run(self):
        self._report.expect(["machine", _COMPARISON])
        if not self._survey():
            return
        self._platform = self._report.machine["platform"]
        self._sizes = ON_CPUS if self._platform == "cpu" else ON_GPUS
        if self._platform == "cpu":  # JAX's options are in the cache's key, so the references must have the same.
            self._variables |= _ON_THE_CPU
        ours, theirs = self._scratch / "devices", self._scratch / "cpu"
        # Right answers come before timings. Without a card, the references find the cases' programs in the cache.
        untimed = [self._resuming(), *self._cases(ours, False), *self._cases(theirs, True), *self._compiling()]
        self._report.expect([*(part.name for part in untimed), _RATES, *(each.name for each in self._sizes.timed)])
        self._run(untimed, _UNTIMED_END, self._most_processes())
        self._report.add(_COMPARISON, [row for case in CASES for row in against_the_cpu(case, ours, theirs)])
        self._time(self._rates())

    def _survey(self):
        rows = self._run([self._part("machine", "machine:survey", {}, _SHORT_PART, _SHARING)])
        if not (found := next((row.details for row in rows if "platform" in row.details), None)):
            return False
        self._report.machine = found
        if found["platform"] == "cpu":
            notices, rows = without_a_gpu(has_nvidia_card(), os.environ.get("JAX_PLATFORMS"))
            self._report.notices += notices
            self._report.add("machine", rows)
            print(*notices, sep="\n", flush=True)
        return True

    def _most_processes(self):
        cores, card_bytes = self._report.machine["cores"], self._report.machine["device_bytes"]
        return max(1, min(cores, card_bytes // _CARD_BYTES_A_PROCESS)) if card_bytes else min(cores, 2)

    def _resuming(self):
        arguments = {"subject": _RESUMING, "folder": str(self._scratch), "devices": self._report.machine["devices"]}
        return self._part(_RESUMING, "resuming:kill_and_resume", arguments, _UNTIMED_PART, _SHARING)

    def _cases(self, folder, is_reference):
        folder.mkdir()
        variables, platform = (_ON_THE_CPU, "cpu") if is_reference else (_SHARING, self._platform)
        for first in range(0, len(CASES), self._sizes.cases_a_process):
            cases = list(CASES)[first : first + self._sizes.cases_a_process]
            name = ", ".join(cases) + " on the CPU" * is_reference
            arguments = {"cases": cases, "folder": str(folder), "is_reference": is_reference}
            yield self._part(name, "solving:solve_cases", arguments, _UNTIMED_PART, variables, platform)

    def _compiling(self):
        for timed in (each for each in self._sizes.timed if each.compiles_ahead):
            name = f"compiling {timed.name}"
            arguments = {"subject": timed.name, "particles": timed.particles, "sums_pairs": timed.sums_pairs}
            yield self._part(name, "timing:compile_ahead", arguments, _UNTIMED_PART, _SHARING, self._platform)

    def _rates(self):
        arguments = {name: getattr(self._sizes, name) for name in ("copied_bytes", "matrix_side", "written_bytes")}
        arguments["folder"] = str(self._scratch)
        rows = self._run([self._part(_RATES, "rates:measure", arguments, _SHORT_PART, {}, self._platform)])
        return {row.quantity: row.details["per_second"] for row in rows if "per_second" in row.details}

    def _time(self, rates):
        """Each alone, and with JAX's preallocation as the user has it."""
        pair_steps = {}
        for timed in self._sizes.timed:
            left = min(self._began + self._seconds - time.monotonic(), _TIMED_PART * self._seconds)
            if timed.sums_pairs and (reason := why_pairs_cannot_fit(timed, pair_steps, left)):
                self._report.add(timed.name, [skipped(timed.name, reason)])
                continue
            arguments = {name: getattr(timed, name) for name in ("particles", "sums_pairs", "steps", "frames")}
            arguments |= {"subject": timed.name, "rates": rates, "folder": str(self._scratch)}
            rows = self._run([self._part(timed.name, "timing:time_size", arguments, _TIMED_PART, {}, self._platform)])
            if timed.sums_pairs:
                pair_steps[timed.particles] = next((row.value for row in rows if row.quantity == "a step"), None)

    def _part(self, name, function, arguments, share, variables, platform=None):
        seconds = share * self._seconds
        return Part(name, f"hpc.gpu.{function}", arguments, seconds, self._variables | variables, platform)

    def _run(self, parts, ending_share=1.0, at_once=1):
        found, deadline = [], self._began + ending_share * self._seconds
        with contextlib.closing(run_parts(parts, self._scratch, deadline, at_once)) as endings:
            for part, rows, log in endings:
                self._report.add(part.name, rows, log)
                failures = "".join(
                    f"\n      FAILED {row.subject}: {row.quantity or row.note}" for row in rows if row.state == FAILED
                )
                print(f"{time.monotonic() - self._began:3.0f} s {part.name}{failures}", flush=True)
                found += rows
        return found


def without_a_gpu(has_card, chosen_platforms):
    """The notices and rows for a JAX that is on the CPU. A card that it misses is a failure, unless the user hid it."""
    notices = ["These are no GPU figures: the trial ran on 2 CPU devices, at small sizes."]
    if not has_card:
        return notices, []
    if chosen_platforms == "cpu":
        return ["THIS MACHINE HAS AN NVIDIA CARD, BUT JAX_PLATFORMS=cpu KEEPS JAX OFF IT.", *notices], []
    remedy = "Install msbtm with its `cuda` or `cuda13` extra, load no CUDA module, and check CUDA_VISIBLE_DEVICES."
    notices = [f"THIS MACHINE HAS AN NVIDIA CARD, BUT JAX FELL BACK TO THE CPU. {remedy}", *notices]
    return notices, [failed("machine", "JAX does not use the NVIDIA card. log.txt has what it said.")]


def why_pairs_cannot_fit(timed, pair_steps, seconds_left):
    """`pair_steps` has the seconds of a step for each number of particles that was tried, or None if it gave none."""
    if not (smaller := max((particles for particles in pair_steps if particles < timed.particles), default=0)):
        return None
    if pair_steps[smaller] is None:
        return f"The pair sum gave no time for N = {smaller:,}."
    needed = (timed.steps + _EXTRA_STEPS) * pair_steps[smaller] * (timed.particles / smaller) ** 2
    if needed <= seconds_left / 2:  # The other half is for compiling.
        return None
    return f"By N = {smaller:,} its steps would take {needed:.0f} s, which does not fit."
