"""Estimate one battery from its files and its saved state. This is all that a worker runs."""

import re
from dataclasses import dataclass, field, replace
from functools import partial

from batlight.errors import BatlightError, describe, shortlist
from batlight.fleet.follower import Follower, part
from batlight.fleet.job import Job
from batlight.fleet.ledger import Entry, Ledger, Result
from batlight.fleet.lock import only_worker
from batlight.fleet.logs import Logs, Survey, require_alike
from batlight.fleet.members import Member, matches
from batlight.fleet.streamed import StreamFollower
from batlight.fleet.timeline import in_time_order
from batlight.fleet.whole import WholeFollower
from batlight.inference.estimation import takes_parts
from batlight.inference.estimator import split_keywords
from batlight.inference.files import read_as_trained

_READING_FLAG = re.compile(r"--(sign|unit|column|date-order|time-zone|decimal|backwards|encoding)")
_FOR_ONE = " A flag holds for all batteries. For one alone, name a layout in --batteries."


@dataclass
class Outcome:
    """What one run did for one battery."""

    name: str
    result: Result = field(default_factory=Result)
    error: str = ""
    files_read: int = 0
    events: list[str] = field(default_factory=list)  # such as a changed file


def estimate_battery(job: Job, member: Member) -> Outcome:
    """It depends on nothing but its arguments and their files, so it may run again at any time."""
    saved, estimator = job.load()
    outcome, given = Outcome(member.name), job.given | member.given
    try:
        estimator.check(**given)
        battery, initial, reference = split_keywords(given)
        follower = (StreamFollower if takes_parts(estimator.network) else WholeFollower)(
            network=estimator.network,
            battery=battery,
            initial=initial,
            reference_column=reference,
            estimates=job.output.estimates(member.name),
            state=job.output.state(member.name),
        )
        for place in (follower.state, member.sources[0][0]):
            place.fs.invalidate_cache()  # a worker of a cluster lives longer than a run
        rated_ah = follower.rated_capacity_ah
        options, sampler = replace(job.options, **member.layout), estimator.sampler
        read = partial(
            read_as_trained, options=options, saved=saved, sampler=sampler, rated_ah=rated_ah
        )
        everything = member.files()
        files = {k: place for k, place in everything.items() if matches(place.name, job.pattern)}
        with only_worker(follower.state), Logs(files, read, rated_ah) as logs:
            ledger = Ledger() if member.restarts else Ledger.read(follower.state)
            survey = logs.survey(ledger, everything.keys() - files.keys())
            settings = job.settings(given, options)
            outcome.result = _update(follower, logs, ledger, survey, settings, outcome.events)
            outcome.files_read = logs.count_read
    except Exception as error:  # whatever it is, it must not cost the other batteries
        outcome.error = describe(error)
        outcome.error += _FOR_ONE if _READING_FLAG.search(outcome.error) else ""
    return outcome


def _update(
    follower: Follower, logs: Logs, ledger: Ledger, survey: Survey, settings: str, events: list[str]
) -> Result:
    kept, changed, new = survey
    gone = {entry.digest for entry in kept} - logs.names.keys()
    before = ledger.entries[: ledger.done]
    if changed:
        events.append(f"{_names(changed)} changed or is left out, so the estimates are made again.")
    if ledger.entries and ledger.settings != settings:
        events.append("The model or the settings changed, so the estimates are made again.")
        kept, before = [e if e.digest in gone else logs.entry(e.digest) for e in kept], []
    if not (entries := in_time_order([*kept, *new])):
        raise BatlightError("Its folder holds no logs.")
    done = follower.standing(before, entries)
    digests = {entry.digest for entry in done}
    undone = [entry for entry in entries if entry.digest not in digests]
    if lost := [entry for entry in undone if entry.digest in gone]:
        why = " ".join(events) or "Its files have a new order, or an output was deleted."
        raise BatlightError(
            f"{why} But its folder no longer has {_names(lost)}. Undo the change, or put the files "
            "back. To give up their estimates, add --restart with the battery's name."
        )
    require_alike(entries)
    if gone:
        events.append(f"Files of earlier runs are gone: {len(gone):,}. Their estimates are kept.")
    if logs.empty:
        events.append(f"Files that have no rows yet, and are left out: {len(logs.empty):,}.")

    same = [(e.digest, e.name) for e in entries] == [(e.digest, e.name) for e in ledger.entries]
    if ledger.result and same and not undone and part(follower.estimates, 1).exists():
        if ledger.stamps != logs.stamps:
            replace(ledger, stamps=logs.stamps).write(follower.state)
        return ledger.result
    entries = follower.prepared(entries, done, logs)
    record = partial(Ledger, settings=settings, stamps=logs.stamps)
    if Ledger.exists(follower.state):
        known = {entry.digest for entry in ledger.entries}
        owed = [entry for entry in undone if entry.digest in known]  # they had estimates
        record(entries=done + owed, done=len(done)).write(follower.state)
    entries, result, cells = follower.go_on(entries, done, logs)
    ledger = record(entries=entries, done=len(entries), result=result)
    ledger.cells = cells.table.to_dict("list") if cells else {}
    ledger.write(follower.state)
    return result


def _names(entries: list[Entry]) -> str:
    return shortlist([entry.name for entry in entries], 3)
