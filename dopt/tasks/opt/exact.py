"""The phases `exact` and `depth-first`: the full recursion as one task or on threads, held to the memory at hand."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dopt.cluster.heartbeat import Heartbeat
from dopt.cluster.memory import allowance, size_in_words
from dopt.cluster.runner import Runner
from dopt.errors import TooLargeError
from dopt.models.opt.evidence import OptPrior
from dopt.models.opt.exact.projection import project
from dopt.models.opt.exact.regions import FULL, MAX_ROWS, MAX_SLOTS, new_table, slot_bytes
from dopt.models.opt.exact.solver import Solver
from dopt.models.opt.nodes import Tree, finish
from dopt.tasks.opt.encode import on_all_codes
from dopt.tasks.opt.lookahead import Grower
from dopt.tasks.opt.plan import Plan

MAX_VISITS = 1e12  # of DF-OPT: about a day

_LOAD = 0.65  # of a new table: room for a projection that is a quarter short
_MIN_SLOTS = 1024
_THREAD_REGIONS = 20_000  # that make another thread worth its start


@dataclass(frozen=True)
class Solution:
    tree: Tree  # the hMAP
    log_evidence: float
    solver: Solver | None


@dataclass(frozen=True)
class _ExactJob:
    prior: OptPrior
    rows: int
    width: int
    cached: bool
    keep_solver: bool
    max_memory: int | None
    threads: int  # that may share its table

    @property
    def members(self) -> bool:
        return self.keep_solver and self.cached and self.prior.min_samples == 1 and self.width == self.prior.p

    @property
    def data_bytes(self) -> int:
        return self.rows * 4 * (3 * self.width + self.threads)  # codes in pieces, joined and by row; each walk's order

    def refusal(self, reason: str, resource: str = "memory") -> TooLargeError:
        return TooLargeError(
            f"{'Exact' if self.cached else 'Depth-first'} OPT on {self.rows:,} rows of {self.prior.p} column(s) "
            f'{reason}. Use LL-OPT: dopt.fit(data, method="lookahead"), or --method lookahead. '
            "A larger min_samples or a smaller max_depth also costs less.",
            resource,
        )

    def too_large(self, size: float, limit: float, regions: str) -> TooLargeError:
        need = size_in_words(size)
        allowed = size_in_words(limit)
        return self.refusal(f"needs {need} for {regions}, and may use {allowed} (max_memory)")


def solve(grower: Grower, plan: Plan, keep_solver: bool) -> Solution:
    """Run exact OPT or DF-OPT. With `keep_solver`, the table of regions comes back from the worker too."""
    cached = plan.options.method == "exact"
    table = grower.table
    threads = grower.runner.threads if cached and grower.runner.client is None else 1
    job = _ExactJob(
        plan.prior(), table.rows, table.encoder.width, cached, keep_solver, plan.options.max_memory, threads
    )
    (limit,) = grower.runner.each("plan", allowance, [(job.max_memory, job.data_bytes)])
    if job.data_bytes > limit:
        raise job.too_large(job.data_bytes, limit, "the rows alone")
    if job.rows >= MAX_ROWS:
        raise job.refusal(f"is past its limit of {MAX_ROWS:,} rows")
    with grower.runner.phase(plan.options.method, 1) as heartbeat:
        return on_all_codes(table, grower.runner, plan.options.method, partial(_solve, job, heartbeat))


def _solve(job: _ExactJob, heartbeat: Heartbeat, codes: np.ndarray) -> Solution:
    codes = np.ascontiguousarray(codes.T)
    prior = job.prior
    regions = project(codes, prior, prior.max_depth + job.members, job.cached, heartbeat)
    if not job.cached and regions > MAX_VISITS:
        raise job.refusal(
            f"would solve about {regions:.1e} regions, and its limit is {MAX_VISITS:.0e}, or about a day", "time"
        )
    slots = _first_slots(job, regions) if job.cached else _MIN_SLOTS
    solver = Solver(codes, prior, new_table(slots, job.members), job.cached)
    # DF-OPT solves each node of the hMAP anew, and a node is about 1/p of its parent's work.
    total = max(regions, 1) * (1 if job.cached else prior.p / max(prior.p - 1, 0.1))
    watching = (lambda solved: heartbeat(solved / total)), partial(_more_slots, job)
    if (threads := min(job.threads, int(regions / _THREAD_REGIONS))) > 1:
        solver.fill(threads, partial(Runner().each, "exact"), *watching)
    draft, log_evidence = solver.hmap(*watching)
    return Solution(finish(draft, prior.p, prior.unit), log_evidence, solver if job.keep_solver else None)


def _first_slots(job: _ExactJob, regions: float) -> int:
    size = slot_bytes(job.members)
    wanted = regions / _LOAD + _MIN_SLOTS
    limit = allowance(job.max_memory, job.data_bytes + wanted * size)
    slots = min(wanted, (limit - job.data_bytes) / size, MAX_SLOTS)
    if FULL * slots < regions + 2:
        raise job.too_large(job.data_bytes + wanted * size, limit, f"about {regions:.1e} regions")
    return int(slots)


def _more_slots(job: _ExactJob, slots: int) -> int:
    """The next size of a table that the projection made too small. Both must fit while it is copied."""
    size = slot_bytes(job.members)
    held = job.data_bytes + slots * size
    limit = allowance(job.max_memory and max(job.max_memory - held, 1), 2 * slots * size)
    if (larger := int(min(2 * slots, limit / size, MAX_SLOTS))) < 1.1 * slots:
        raise job.too_large(held + 2 * slots * size, held + limit, f"more than {FULL * slots:.1e} regions")
    return larger
