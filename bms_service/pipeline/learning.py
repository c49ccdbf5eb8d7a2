"""Ask for refits, and adopt their results at a sample time that does not depend on the driver."""

import logging
import math
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from pydantic import BaseModel, ValidationError

from bms_service.cell.profile import Profile
from bms_service.cell.refit_messages import History, RefitRequest, RefitResult, Verdict
from bms_service.errors import UserError
from bms_service.jit import Record
from bms_service.pipeline import learning_schedule as schedule
from bms_service.pipeline.digest import REFITTING
from bms_service.pipeline.settings import CellSettings
from bms_service.telemetry.roster import Roster

log = logging.getLogger(__name__)

ADOPT_AFTER_S = 600.0
"""In sample time. A refit on a Pi is over well before this."""
CELLS_PER_REFIT = 64
SIBLING_HASTE = 2.0
"""A cell that is half way to its own refit joins its neighbour's."""
START_SIGMA = 0.01
"""The doubt in the SoC at which a count from full starts."""


class Handover(NamedTuple):
    """What a refit knows better than a filter that ran on the old profile."""

    offset_c: float
    size: float
    """Both are over the rated capacity: the sensor's offset, and the true capacity."""
    size_sigma: float
    soc: float
    """NaN if the count from full has gone too far to be sure of."""
    soc_sigma: float


class Refitter(Protocol):
    def submit(self, request: RefitRequest) -> Future[RefitResult | None]:
        """Queue a refit. Its result is None if it fails."""

    def wait(self, future: Future[RefitResult | None]) -> bool:
        """Block for a result that is due. False if the driver cannot afford to."""


class Host(Protocol):
    """What the learner needs of the pipeline."""

    @property
    def roster(self) -> Roster: ...
    def settings_of(self, cell: int) -> CellSettings: ...
    def digest_of(self, cell: int) -> Record | None: ...
    def profile_of(self, cell: int) -> Profile: ...
    def base_profile_of(self, cell: int) -> Profile: ...
    def adopt(self, cell: int, profile: Profile, handover: Handover | None) -> None: ...


@dataclass(eq=False)
class _Job:
    request: RefitRequest
    future: Future[RefitResult | None]


class _StoredJob(BaseModel):
    request: RefitRequest
    waiting: dict[int, int]
    """From a cell's place among those dumped to that of its history in the request."""


class _Stored(BaseModel):
    version: Literal[1] = 1
    jobs: list[_StoredJob]


def _handover(digest: Record, verdict: Verdict, request: RefitRequest) -> Handover | None:
    if verdict.offset_c is None:
        return None
    found = verdict.offset_c, verdict.size, verdict.size_sigma
    hours = (digest["time_s"] - digest["stretch_start_s"]) / 3600
    depth = (1 - digest["circuit"]["soc"] - verdict.offset_c * hours) / verdict.size
    if not digest["open"] or hours > 1:
        return Handover(*found, math.nan, math.nan)
    soc = min(max(request.full_soc - depth, 0.0), 1.0)
    return Handover(
        *found,
        soc,
        math.hypot(START_SIGMA, verdict.size_sigma * depth),
    )


class Learner:
    def __init__(self, host: Host, refitter: Refitter | None) -> None:
        self._host = host
        self._refitter = refitter
        self._waiting: dict[int, tuple[_Job, int]] = {}

    def attend(self, cell: int) -> None:
        """Act on a True from `digest.observe`, before the next sample of any cell."""
        digest = self._digest(cell)
        if digest["pending"]:
            self._collect(cell, digest)
        elif self._refitter and schedule.is_due(digest):
            self._request(self._refitter, cell)

    def forget(self, cell: int) -> None:
        self._waiting.pop(cell, None)

    def dump(self, cells: Sequence[int]) -> bytes:
        """The refits that these cells wait for. A request gives the same result when run again."""
        waiting: dict[_Job, dict[int, int]] = {}
        for place, cell in enumerate(cells):
            if cell in self._waiting:
                job, index = self._waiting[cell]
                waiting.setdefault(job, {})[place] = index
        jobs = [_StoredJob(request=job.request, waiting=its) for job, its in waiting.items()]
        return _Stored(jobs=jobs).model_dump_json().encode()

    def load(self, cells: Sequence[int], data: bytes) -> None:
        """Take up the dumped refits again, for the cells whose settings they still suit."""
        try:
            stored = _Stored.model_validate_json(data)
        except ValidationError:
            raise UserError("the stored refits are damaged, or from a newer release") from None
        for cell in cells:
            self.forget(cell)
        for saved in stored.jobs:
            waiting = {
                cell: saved.waiting[place]
                for place, cell in enumerate(cells)
                if place in saved.waiting and self._suits(saved.request, cell)
            }
            if waiting and self._refitter:
                job = _Job(saved.request, self._refitter.submit(saved.request))
                self._waiting.update((cell, (job, index)) for cell, index in waiting.items())

    def _digest(self, cell: int) -> Record:
        return self._host.digest_of(cell)

    def _describe(self, cell: int) -> RefitRequest:
        """A request with no history: what cells must have in common to share a refit."""
        settings, base = self._host.settings_of(cell), self._host.base_profile_of(cell)
        return RefitRequest(
            base=base,
            capacity_ah=settings.capacity_ah or base.capacity_ah or 1.0,
            full_soc=self._digest(cell)["start_soc"],
            needs_gains=settings.estimator == "hinf",
        )

    def _suits(self, request: RefitRequest, cell: int) -> bool:
        bare = request.model_copy(update={"profiles": (), "histories": ()})
        return self._digest(cell) is not None and self._describe(cell) == bare

    def _request(self, refitter: Refitter, cell: int) -> None:
        roster, request = self._host.roster, self._describe(cell)
        cells = [cell]
        for other in roster.packs[roster.names[cell][0]]:
            if len(cells) == CELLS_PER_REFIT:
                break
            digest = None if other == cell else self._digest(other)
            due = digest is not None and schedule.is_due(digest, SIBLING_HASTE)
            if due and self._suits(request, other):
                cells.append(other)

        profiles: list[Profile] = []
        histories = []
        for member in cells:
            digest, profile = self._digest(member), self._host.profile_of(member)
            if profile not in profiles:
                profiles.append(profile)
            histories.append(
                History(
                    segments=schedule.history(digest).tobytes(),
                    profile=profiles.index(profile),
                    idle_c=digest["idle_c"] if digest["idle_s"] else None,
                    confirmed=bool(digest["confirmed"]),
                    size=digest["size"] or 1.0,
                    size_sigma=digest["size_sigma"],
                    cycles_since=digest["discharged"] - digest["sized_at"],
                    cycles=digest["discharged"],
                )
            )
            schedule.note_request(digest)
            digest["pending"], digest["status"] = True, REFITTING
            digest["adopt_s"] = digest["time_s"] + ADOPT_AFTER_S
        request = request.model_copy(
            update={"profiles": tuple(profiles), "histories": tuple(histories)}
        )
        job = _Job(request, refitter.submit(request))
        self._waiting.update((member, (job, index)) for index, member in enumerate(cells))

    def _collect(self, cell: int, digest: Record) -> None:
        if self._refitter and cell in self._waiting:
            job, index = self._waiting[cell]
            if not self._refitter.wait(job.future):
                digest["adopt_s"] = digest["time_s"] + ADOPT_AFTER_S
                return
            result = job.future.result()
            del self._waiting[cell]
            if result:
                self._apply(cell, job.request, result, index)
        digest["pending"] = False
        schedule.note_outcome(digest, self._host.profile_of(cell).origin != "generic")

    def _apply(self, cell: int, request: RefitRequest, result: RefitResult, index: int) -> None:
        verdict, digest = result.verdicts[index], self._digest(cell)
        digest["spoiled"] = verdict.spoiled
        if verdict.confirmed:
            digest["confirmed"] = True
            digest["size"], digest["sized_at"] = verdict.size, digest["refitted_at"]
            digest["size_sigma"] = min(digest["size_sigma"], verdict.size_sigma)
        if verdict.profile is not None:
            digest["size_sigma"] = verdict.size_sigma
            handover = _handover(digest, verdict, request)
            self._host.adopt(cell, result.profiles[verdict.profile], handover)
        log.log(
            logging.DEBUG if index else logging.INFO,  # One line for a pack.
            "%s/%s %s: %s",
            *self._host.roster.names[cell],
            "keeps its profile" if verdict.profile is None else "updates its profile",
            verdict.reason,
        )
