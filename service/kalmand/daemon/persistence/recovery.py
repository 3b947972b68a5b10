"""Rebuilding an Engine from a state folder. Nothing in the folder is changed unless that succeeds."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from kalmand.config import Config, ConfigError
from kalmand.daemon.persistence.folder import Folder
from kalmand.serving.journal.inputs import apply_input
from kalmand.serving.journal.records import Damaged, read_records
from kalmand.serving.journal.senders import Senders
from kalmand.serving.journal.snapshots import read_snapshot
from kalmand.serving.memory import RestoreBudget, check_room, memory_limit, resident_bytes
from kalmand.serving.monitoring.logs import log
from kalmand.tracking.engine import Engine
from kalmand.tracking.state import restore_state
from kalmand_protocols import BadMessage, KalmandError


@dataclass
class Recovered:
    engine: Engine
    inputs: int = 0
    senders: Senders = field(default_factory=Senders)
    generation: int = 0
    """The last one that the folder has used."""
    unusable: list[Path] = field(default_factory=list)
    torn: list[tuple[Path, int]] = field(default_factory=list)


def recover(folder: Folder, config: Config) -> Recovered:
    snapshots, journals = folder.generations("snapshot"), folder.generations("journal")
    if not snapshots and not journals:
        return Recovered(Engine(config))
    budget = RestoreBudget(memory_limit(config.limits), resident_bytes())
    try:
        state, base = _newest_whole_snapshot(folder, snapshots, config, budget)
        _replay(folder, [each for each in journals if each >= base], base, state, config.folder, budget)
        check_room(state.engine, config)
        state.engine.reconfigure(config)
    except ConfigError as error:
        raise KalmandError(
            f"the configuration does not fit the state in {folder.path}: {error}. "
            "Restore that setting, or start with an empty state folder; nothing was changed"
        ) from None
    except KalmandError as error:
        raise KalmandError(f"cannot read the state in {folder.path}: {error}. Nothing was changed") from None
    for path, offset in state.torn:
        log.warning("dropped a torn tail of %d bytes from %s", path.stat().st_size - offset, path)
        os.truncate(path, offset)
    for path in state.unusable:
        folder.set_aside(path)
    state.generation = max(snapshots + journals)
    log.info("restored %d tracks from %s", len(state.engine), folder.path)
    return state


def _newest_whole_snapshot(
    folder: Folder, snapshots: list[int], config: Config, budget: RestoreBudget
) -> tuple[Recovered, int]:
    damaged, problems = [], []
    for generation in reversed(snapshots):
        path = folder.file("snapshot", generation)
        try:
            header, records = read_snapshot(path)
            # The journal is replayed under the settings that it was written with.
            engine = Engine(Config.of(header["config"], config.folder))
            restore_state(engine, budget.checking(engine, records))
        except Damaged as error:
            damaged.append(path)
            problems.append(str(error))
        else:
            for problem in problems:
                log.warning("%s; falling back to %s", problem, path.name)
            state = Recovered(engine, header["inputs"], unusable=damaged)
            state.senders.restore(header.get("senders", {}))
            return state, generation
    raise KalmandError("; ".join(problems) or "there are journals but no snapshot")


def _replay(
    folder: Folder, journals: list[int], base: int, state: Recovered, config_folder: Path, budget: RestoreBudget
) -> None:
    for index, generation in enumerate(journals):
        path = folder.file("journal", generation)
        try:
            for number, record in read_records(path, "journal"):
                if number != state.inputs + 1:
                    if generation != base + index or number <= state.inputs:
                        raise KalmandError(
                            f"{path} does not follow on from the files before it; one is missing or misplaced"
                        )
                    log.error(
                        "inputs %d to %d never reached the disk, so %s cannot be used",
                        state.inputs + 1,
                        number - 1,
                        path,
                    )
                    state.unusable += [folder.file("journal", later) for later in journals[index:]]
                    return
                state.inputs = number
                state.senders.restore(record.get("senders", {}))
                try:
                    apply_input(state.engine, record, config_folder)
                except BadMessage:  # as it did the first time
                    continue
                budget.check(state.engine)
        except Damaged as error:
            if not error.is_tail:
                raise KalmandError(
                    f"{error}; to go on without what follows, truncate it to {error.offset} bytes"
                ) from None
            if path.stat().st_size > error.offset:
                state.torn.append((path, error.offset))
