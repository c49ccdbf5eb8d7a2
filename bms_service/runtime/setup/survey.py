"""A look at a file or at live traffic: the batteries in it, and some of each cell's samples."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bms_service.inspection import are_finite
from bms_service.inspection.diagnosis import JUDGED_SAMPLES
from bms_service.inspection.files.account import Account
from bms_service.inspection.files.batch import FileBatch
from bms_service.inspection.files.reader import TableOptions, read_messages
from bms_service.inspection.files.text import Progress
from bms_service.inspection.recognition.battery import Battery
from bms_service.inspection.recognition.recognise import recognise
from bms_service.inspection.recognition.relations import Site, as_strings
from bms_service.inspection.recognition.traffic import Channel, Traffic
from bms_service.runtime.config import Config
from bms_service.runtime.replay.offline import read_input
from bms_service.runtime.setup.listen import Heard
from bms_service.runtime.setup.plausibility import account_for
from bms_service.storage.journal import is_journal
from bms_service.telemetry.rejections import Rejections
from bms_service.telemetry.roster import Roster
from bms_service.telemetry.samples import RETAINED, SAMPLE, UNTIMED, Samples
from bms_service.telemetry.sources.settings import Source
from bms_service.telemetry.wire.decoder import Decoder


@dataclass
class Survey:
    config: Config
    traffic: Traffic
    """Empty for a table or a journal."""
    account: Account = field(default_factory=Account)
    heard: Heard | None = None
    roster: Roster = field(default_factory=Roster)
    rejections: Rejections = field(default_factory=Rejections)
    samples: Samples = field(default_factory=lambda: np.zeros(0, SAMPLE))
    """The first `JUDGED_SAMPLES`, as the configured and the found sources read them."""
    total: int = 0
    joins_strings: bool = True
    """Sensors with equal currents are taken to be in series."""
    shunts: dict[str, str] = field(default_factory=dict)
    """By a shunt's name, the pack whose current it is to give."""

    def __post_init__(self) -> None:
        self.roster.max_cells = self.config.max_cells

    @property
    def listened_s(self) -> float | None:
        return self.heard.listened_s if self.heard else None

    @functools.cached_property
    def site(self) -> Site:
        return recognise(self.traffic, self._capacity_of)

    @functools.cached_property
    def packs_by_channel(self) -> dict[Channel, str]:
        """The pack that each configured voltage is read into."""
        return {
            channel: pack
            for source in self.config.sources
            if source.is_mapping
            for (pack, _), channel in self.traffic.read_by(source, "voltage").items()
        }

    def pack_of(self, battery: Battery) -> str | None:
        """The name under which the configuration reads a battery."""
        packs = (self.packs_by_channel.get(channel) for channel in battery.layout.channels)
        return next(filter(None, packs), None)

    @functools.cached_property
    def found(self) -> list[Battery]:
        """The batteries that the configuration does not read."""
        unread = [battery for battery in self.site.batteries if not self.pack_of(battery)]
        found = []
        for battery in as_strings(unread) if self.joins_strings else unread:
            keys = {"current_for": self.shunts[battery.name]} if battery.name in self.shunts else {}
            if battery.name in self.packs_by_channel.values():
                keys["pack"] = f"{battery.name}-2"
            first, *others = (source.model_copy(update=keys) for source in battery.sources)
            found.append(replace(battery, source=first, others=others))
        return found

    @property
    def sources(self) -> tuple[Source, ...]:
        usable = (battery for battery in self.found if battery.in_turn == 1)
        return *self.config.sources, *(each for battery in usable for each in battery.sources)

    @property
    def complete_config(self) -> Config:
        return self.config.model_copy(update={"sources": self.sources})

    def decoder(self) -> Decoder:
        return Decoder(self.roster, self.rejections, self.config.mqtt.prefix, self.sources)

    def under(self, config: Config) -> "Survey":
        """The same input with another configuration."""
        if not self.traffic.messages:
            return replace(self, config=config)
        survey = Survey(config, self.traffic, self.account, self.heard)
        survey.joins_strings, survey.shunts = self.joins_strings, self.shunts
        names = (battery.name for battery in self.site.batteries)
        if all(survey._capacity_of(name) == self._capacity_of(name) for name in names):
            survey.site = self.site
        return survey.decoded()

    def _capacity_of(self, pack: str) -> float | None:
        return self.config.settings_for(pack, "").capacity_ah

    def decoded(self) -> "Survey":
        self.keep(self.traffic.decode(self.decoder()))
        return self

    def keep(self, batches: Iterable[Samples]) -> None:
        kept = [self.samples]
        for samples in batches:
            finite = are_finite(samples)
            old = samples["flags"] & (RETAINED | UNTIMED) == RETAINED | UNTIMED
            for reason, rows in (("non_finite", ~finite), ("retained", finite & old)):
                if rows.any():
                    example = "/".join(self.roster.names[samples["cell"][rows][0]])
                    self.rejections.add(reason, example, int(rows.sum()))
            usable = samples[finite & ~old]
            if self.total < JUDGED_SAMPLES:
                kept.append(usable[: JUDGED_SAMPLES - self.total])
            self.total += len(usable)
        self.samples = np.concatenate(kept)


def survey_files(
    paths: Sequence[Path], config: Config, options: TableOptions, progress: Progress | None = None
) -> Survey:
    # A pipe can be read only once, so it is taken as configured.
    files = (path for path in paths if path.is_file() and not is_journal(path))
    messages = (message for file in files for message in read_messages(file, options) or ())
    survey = Survey(config, Traffic(messages, config.mqtt.prefix), account_for(config))
    if survey.found and not survey.sources:
        return survey.decoded()
    complete = survey.complete_config
    batches = read_input(
        paths, complete, survey.roster, survey.rejections, options, progress, survey.account
    )
    survey.keep(batch.samples for batch in batches if isinstance(batch, FileBatch))
    return survey


def survey_heard(config: Config, heard: Heard) -> Survey:
    return Survey(config, Traffic(heard.messages, config.mqtt.prefix), heard=heard).decoded()
